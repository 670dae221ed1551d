"""What a projection found, in a few plain sentences."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from mcengine.report.cells import label
from mcengine.report.views.macro_link import BACKTESTS, backtest_frame, first_years
from mcengine.report.views.stress_words import amount, date_words, percent, period_noun
from mcengine.tables.firms import counted

_RESOLUTION = 1e-9
_MOST_GROUPINGS = 2


def best(summary: xr.Dataset, name: str) -> xr.DataArray:
    """The exact value where there is one, and else the simulated one."""
    return summary[f"{name}_exact"].fillna(summary[name])


def sentences(summary: xr.Dataset) -> Iterator[str]:
    losses = best(summary.isel(period=-1), "expected_loss")
    base = summary.isel(dict.fromkeys(losses.dims, 0))
    worst = summary.isel(dict(zip(losses.dims, np.unravel_index(losses.values.argmax(), losses.shape), strict=True)))
    span = counted(summary.sizes["period"], period_noun(summary))
    exposures = summary["exposure"].values
    book = f"{counted(int((exposures != 0).sum()), 'firm')} and an exposure of {amount(exposures.sum())}"
    yield f"The book has {book}. With no stress, it is expected to lose {_loss(base)} over {span}. {_tail(base)}"
    if _expected(worst) > _expected(base) * (1 + _RESOLUTION):
        yield _worst(base, worst)
    else:
        worst = base
        yield from ["No stress raises the expected loss."] * (summary.sizes["stress"] > 1)
    if _expected(worst) > 0:
        dims = [dim for dim in summary.attrs["groupings"] if summary.sizes[dim] > 1][:_MOST_GROUPINGS]
        yield from filter(None, [" ".join(_hardest_hit(worst, dim) for dim in dims)])
    yield _credit_losses(summary, base)
    yield from (_backtest(summary, name) for name in BACKTESTS if name in summary)
    if warnings := summary.attrs["warnings"]:
        yield f"The run gave {counted(len(warnings), 'warning')}. Read below before you rely on these figures."


def _expected(case: xr.Dataset) -> float:
    return float(best(case, "expected_loss")[-1])


def _money(case: xr.Dataset, value: float | xr.DataArray, of: str = "") -> str:
    exposure = float(case["exposure"].sum())
    return amount(float(value)) + (f" ({percent(float(value) / exposure)}{of})" if exposure else "")


def _loss(case: xr.Dataset) -> str:
    return _money(case, _expected(case), " of the exposure")


def _tail(case: xr.Dataset) -> str:
    top = case.sel(level=case["level"].max()).isel(period=-1)
    return f"The value at risk at {100 * float(top['level']):.10g}% is {_money(case, top['value_at_risk'])}."


def _name(case: xr.Dataset) -> str:
    stress = case["stress"].item()
    swept = ", ".join(f"{dim} {label(case[dim].item())}" for dim in case.attrs["sweeps"][stress])
    return f"“{stress}”" + f" at {swept}" * bool(swept)


def _worst(base: xr.Dataset, worst: xr.Dataset) -> str:
    ratio = _expected(worst) / _expected(base) if _expected(base) else np.inf
    times = f", or {ratio:.1f} times as much" * (1.1 <= ratio < 100)
    words = f"The worst stress is {_name(worst)}, with an expected loss of {_money(worst, _expected(worst))}{times}."
    rates, usual = (best(case, "default_rate").values for case in (worst, base))
    if not (is_raised := rates > usual * (1 + _RESOLUTION)).any():
        return f"{words} {_tail(worst)}"
    peak = int(np.where(is_raised, rates, 0).argmax())
    return (
        f"{words} {_tail(worst)} Defaults peak in {period_noun(worst)} {peak + 1}, at {percent(rates[peak])} of the "
        f"firms still alive, against {percent(usual[peak])} with no stress."
    )


def _hardest_hit(case: xr.Dataset, dim: str) -> str:
    losses, exposures = best(case.isel(period=-1), f"expected_loss_by_{dim}").values, case[f"exposure_by_{dim}"].values
    rates = np.divide(losses, exposures, out=np.zeros(len(losses)), where=exposures > 0)
    hardest = int(rates.argmax())
    return (
        f"By {dim}, “{case.indexes[dim][hardest]}” is hit hardest: it loses {percent(rates[hardest])} of its exposure, "
        f"which is {losses[hardest] / losses.sum():.0%} of that loss."
    )


def _credit_losses(summary: xr.Dataset, base: xr.Dataset) -> str:
    prefix, opening = ("weighted_", "Weighted over the stresses") if "weight" in summary else ("", "With no stress")
    first = [f"{dim} {label(base[dim].item())}" for dim in summary["expected_loss"].dims[1:-1] if prefix]
    year, life = (_money(base, base[f"{prefix}credit_loss_{term}"].sum()) for term in ("12_month", "lifetime"))
    words = f"{opening}{''.join(f', at {one}' for one in first)}, the credit loss is {year} over 12 months"
    words += f" and {life} over the loans' lives."
    if "credit_loss" in summary:
        words += f" By each loan's stage, the provision is {_money(base, base[f'{prefix}credit_loss'].sum())}."
    return words


def _backtest(summary: xr.Dataset, name: str) -> str:
    known, noun = first_years(summary, backtest_frame(summary, name)).dropna(), period_noun(summary)
    if known.empty:
        return f"Nothing is known of {BACKTESTS[name]} in the backtest."
    inside = known["happened"].between(known["5%"], known["95%"]).sum()
    is_rate = name == "backtest_rate"
    extreme, find = ("peak", known.idxmax) if is_rate else ("trough", known.idxmin)
    real, projected = (
        f"{percent(known[column][day])} in {date_words(summary, day.to_datetime64())}"
        for column, day in find()[["happened", "projected"]].items()
    )
    return (
        f"In the backtest, {BACKTESTS[name]} stayed in its 90% band in {inside} of the first "
        f"{counted(len(known), noun)}. Its {extreme} was {real}, and the link projected {projected}."
    )
