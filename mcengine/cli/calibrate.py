"""`mcengine calibrate`: a calibration scenario, given as flags."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from mcengine.cli import options
from mcengine.cli.run import read_study, run_and_print
from mcengine.errors import InputError


def _flag(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def calibrate(
    equity: Annotated[str, typer.Argument(help="Market values, prices or a snapshot: a file, a folder or a pattern.")],
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="MORE_FILES")] = None,
    debt: Annotated[str | None, _flag("FILE", "Balance sheets, unless EQUITY has them.")] = None,
    rate: Annotated[str | None, _flag("FILE_OR_NUMBER", "Riskless rates, or one such as 0.03.")] = None,
    shares: Annotated[str | None, _flag("FILE_OR_NUMBER", "Counts of shares, if EQUITY has only prices.")] = None,
    estimators: Annotated[
        list[str] | None,
        _flag("NAME ...", "Use mle_adjusted for real firms. By default kmv, or jmr_rv for a snapshot.", "--estimator"),
    ] = None,
    window: Annotated[int | None, _flag("N", "Returns in a rolling window. By default the whole series.")] = None,
    every: Annotated[str | None, _flag("PERIOD", "Fit each day, week, month, quarter or year.")] = None,
    dates: Annotated[list[str] | None, _flag("DATE", "Fit on this date. Can be repeated.", "--date")] = None,
    periods_per_year: Annotated[float | None, _flag("N", "Make each row one period, whatever its date.")] = None,
    reporting_lag: Annotated[int | None, _flag("DAYS", "Days until a balance sheet is known.")] = None,
    maturity: Annotated[str | None, _flag("YEARS", "The time that the debt has left. By default 1.")] = None,
    horizon: Annotated[float | None, _flag("YEARS", "The time that the PD covers. By default 1.")] = None,
    default: Annotated[str | None, _flag("RULE", "When a firm defaults: maturity or first_passage.")] = None,
    defaults: Annotated[str | None, _flag("FILE", "Real defaults (firm, date) to score against.")] = None,
    debt_changes: Annotated[
        str | None, _flag("WAY", "Give financing to keep borrowing out of any estimator's returns.")
    ] = None,
    payout: Annotated[str | None, _flag("FILE_OR_NUMBER", "The share of the assets that is paid out a year.")] = None,
    drift: Annotated[str | None, _flag("DRIFT", "For the PD where none is estimated: 0.05, rate or rate+0.04.")] = None,
    fixed: Annotated[list[str] | None, _flag("NAME=VALUE", "Hold a parameter at a value, or at a file's.")] = None,
    pool: Annotated[str | None, _flag("GROUPS", "For mle_duan_wang: all, a column's name, or a file.")] = None,
    out: options.Out = None,
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
    allow_code: options.AllowCode = False,
    threads: options.Threads = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    cluster: options.Cluster = None,
    dashboard: options.Dashboard = False,
) -> None:
    """Fit firms from their files, and print each one's PD.

    For real firms give --estimator mle_adjusted: the default, kmv, counts borrowing as a return on the assets.

    Any other key of a calibration scenario is set like --set debt.scale=1000 or --set equity.columns.date=Day.
    """
    placement = options.Placement(threads, workers, scheduler, cluster, dashboard=dashboard)
    tables = {
        "equity": equity,
        "debt": debt,
        "rate": rate,
        "shares": shares,
        "maturity": maturity,
        "defaults": defaults,
        "payout": payout,
    }
    sources = {key: _source(text) for key, text in tables.items() if text is not None}
    names = [one for one in more or () if estimators and not os.path.isfile(one)]
    _add_files(sources, [one for one in more or () if one not in names])
    scenario = {
        "study": "calibration",
        **sources,
        "estimators": _items([*(estimators or ()), *names]),
        "window": window,
        "every": every,
        "dates": _items(dates or []),
        "periods_per_year": periods_per_year,
        "reporting_lag": reporting_lag,
        "horizon": horizon,
        "default": default,
        "debt_changes": debt_changes,
        "drift": None if drift is None else _number_or_text(drift),
        "fixed": dict(map(_fixed_value, fixed or ())) or None,
        "pool": True if pool in ("all", "true") else pool,
    }
    given = {key: one for key, one in scenario.items() if one is not None}
    try:
        study = read_study(given, settings, allow_code, threads)
    except InputError as error:
        raise InputError(_with_flag(str(error))) from None
    run_and_print(study, out, _store_name(sources["equity"]), overwrite, placement)


def _with_flag(message: str) -> str:
    """A message asks for a key of a scenario file, which the user of this command does not have."""
    key = re.search(r"(?:\b[Ss]et|\bwith|\bin) ((?:equity|debt|rate|shares|defaults)\.(?:sheet|columns\.\w+))", message)
    return f"{message} On this command, write --set {key[1]}=NAME." if key and "--set" not in message else message


def _add_files(sources: dict[str, Any], files: list[str]) -> None:
    """A shell turns prices/*.csv into many arguments. Each joins the table whose file is in the same folder."""
    folders = {key: Path(source["file"]).parent for key, source in sources.items() if isinstance(source, dict)}
    added: dict[str, list[str]] = {}
    for file in files:
        keys = [key for key, folder in folders.items() if folder == Path(file).parent != Path()]
        if len(keys) != 1:
            raise typer.BadParameter(
                f"{file} is one file too many. Give the others as --debt, --rate or --defaults. For a table of many "
                'files, give their folder, or a pattern in quotes such as "*.csv".'
            )
        added.setdefault(keys[0], []).append(file)
    for key, others in added.items():
        sources[key]["file"] = [sources[key]["file"], *others]


def _store_name(equity: Any) -> str:
    """After the file, or after the folder of several."""
    given = equity["file"] if isinstance(equity, dict) else ""
    parts = Path(given[0]).parts[:-1] if isinstance(given, list) else Path(given).parts
    plain = [part for part in parts if not re.search(r"[*?/]", part)]
    return "".join(plain[-1:]).partition(".")[0] or "calibration"


def _items(values: list[str]) -> list[str] | None:
    return [item.strip() for value in values for item in value.split(",")] or None


def _fixed_value(text: str) -> tuple[str, float | str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise typer.BadParameter(f"--fixed {text} is not NAME=VALUE. Write such as drift=rate, or volatility=FILE.")
    return name, _number_or_text(value)


def _number_or_text(text: str) -> float | str:
    return number if isinstance(number := _source(text), float) else text


def _source(text: str) -> float | dict[str, Any]:
    """A number such as 0.03 or 3%; or else a file, as a table so that --set can add to it."""
    number = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?(%?)", text)
    if re.fullmatch(r"[-+]?\d+,\d+ ?%?", text) and not os.path.isfile(text):
        raise typer.BadParameter(f"{text} has a comma. Write a number with a decimal point and no separators.")
    if number and not os.path.isfile(text):
        return float(number[1]) / (100 if number[2] else 1)
    return {"file": text}
