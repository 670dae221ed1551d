"""LaTeX tables have the result's numbers, and compile to pages that hold them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.exports import latex
from mcengine.exports.latex_text import escaped
from mcengine.report.view import view_of
from tests.exports.results import NAMES, awkward, compiled, needs_latex
from tests.stores.test_kept_stores import KEPT


def estimates(text):
    """Each estimate that has an error in brackets, as a pair of numbers."""
    text = re.sub(r"\\times10\^\{(-?\d+)\}", r"e\1", text.replace("$", "").replace("{,}", "").replace(",", ""))
    return [(float(one), float(error)) for one, error in re.findall(r"([-\d.e]+) & \(([-\d.e]+)\)", text)]


def main_estimate(summary):
    if "volatility_hat" in summary:
        return summary.volatility_hat.sel(statistic=["bias", "bias_se"]).values.ravel()
    name = "expected_loss" if "expected_loss" in summary else "pd"
    return summary[name].values.flat[-1], summary[f"{name}_se"].values.flat[-1]


@pytest.mark.parametrize(("kind", "version"), KEPT)
def test_the_tables_have_the_results_numbers(kind, version, kept, tmp_path):
    summary = xr.open_zarr(kept(kind, version)).load()
    text = mc.export(summary, tmp_path / "x.tex").read_text()
    assert text.count(r"\toprule") == text.count(r"\bottomrule") > 0
    assert all(escaped(table.title) in text for table in view_of(summary).tables(summary))
    if kind == "calibration":
        assert f"& {summary.volatility.item():.4f} &" in text
    else:
        value, error = main_estimate(summary)
        assert (pytest.approx(value, rel=1e-3, abs=5e-5), pytest.approx(error, rel=0.05)) in estimates(text)


@needs_latex
def test_every_studys_tables_compile_inside_a_paper(kept, tmp_path):
    inputs = [rf"\input{{{mc.export(kept(*one), tmp_path / f'{place}.tex').name}}}" for place, one in enumerate(KEPT)]
    opening = r"\documentclass[11pt]{article}\usepackage{booktabs,longtable}\begin{document}"
    (paper := tmp_path / "paper.tex").write_text("\n".join([opening, *inputs, r"\typeout{went on}\end{document}"]))
    assert "went on" in compiled(paper)


@needs_latex
def test_awkward_names_and_wide_and_long_tables_compile_alone(tmp_path):
    letters = "".join(map(chr, [*range(0x20, 0x250), *range(0x3B1, 0x3CA), *range(0x2010, 0x2030), 0x20AC]))
    firms = [*NAMES, "W" * 90, "Very long name & Co. " * 5, *re.findall(".{1,8}", letters, re.DOTALL)]
    numbers = (
        np.random.default_rng(0).normal(size=(12, len(firms), 2)) * 10.0 ** np.arange(-300, 300, 50)[:, None, None]
    )
    wide = {f"measure_{place}": (("name", "level"), one) for place, one in enumerate(numbers)}
    wide |= {f"measure_{place}_se": (("name", "level"), abs(one) / 9) for place, one in enumerate(numbers)}
    many = {f"by_{place}": (f"#{place} 板块", [0.5]) for place in range(60)}
    result = awkward().assign(wide | many).assign_coords(name=firms, level=[0.99, 0.999])
    attrs = {"generator": "mcengine", "study": "portfolio", "scenario": {}, "warnings": ["50% of\n\\bad"]}
    with pytest.warns(mc.ResultWarning, match="pdflatex has no letters"):
        path = mc.export(result.assign_attrs(attrs), tmp_path / "x.tex")
    compiled(path)
    text = path.read_text(encoding="utf-8")
    assert r"\_ \& \% \# \$ \{ \} \textasciitilde{} \textasciicircum{} \textbackslash{}end" in text
    assert all(one in text for one in ("工商银行", "Société Łódź", "\n007 &", "\n1E5 &", r"$1.000\times10^{-300}$"))
    assert sorted(value for value, _ in estimates(text)) == pytest.approx(sorted(numbers.flat), rel=1e-3, abs=0)


@pytest.fixture(scope="module")
def unstored():
    stresses = {"oil_slump": {"pd_scale": 2}, "se": {"pd_scale": 3}}
    holdings = pd.DataFrame({"firm": list("abcd"), "exposure": 25.0, "pd": 0.1, "lgd": 0.5})
    book = {"study": "portfolio", "paths": 10_000, "levels": [0.9], "asset_correlation": 0.2, "holdings": holdings}
    return mc.run(book | {"stresses": stresses}, threads=1)


def test_a_users_name_is_neither_reworded_nor_taken_for_an_error(unstored, tmp_path):
    assert re.search(r"& oil\\_slump & se\b", mc.export(unstored, tmp_path / "x.tex").read_text())


def test_the_books_loss_is_never_set_against_some_firms_exposure(unstored, kept, tmp_path):
    for whole in (unstored, xr.open_zarr(kept("portfolio")).load()):
        assert "exposure of" in mc.export(whole, tmp_path / "x.tex", overwrite=True).read_text()
        text = mc.export(whole.isel(firm=[0]), tmp_path / "x.tex", overwrite=True).read_text()
        assert "exposure of" not in text
        value, error = main_estimate(whole)
        assert (pytest.approx(value, rel=1e-3), pytest.approx(error, rel=0.05)) in estimates(text)


def test_an_error_has_the_decimals_and_notation_of_its_estimate(tmp_path):
    result = xr.Dataset({"pd": ("firm", [0.0095, 12.5, 2.5e-4]), "pd_se": ("firm", [0.002169, 0.0034, 1.2e-4])})
    text = mc.export(result, tmp_path / "x.tex").read_text()
    assert all(one in text for one in ("0.009500 & (0.002169)", "12.50 & (0.0034)", r"& ($1.2\times10^{-4}$)"))


def test_a_label_that_never_changes_becomes_a_note(tmp_path):
    result = xr.DataArray([[0.1, 0.2]], {"model": ["gbm"], "debt": [60, 70]}, name="pd")
    text = mc.export(result, tmp_path / "x.tex").read_text()
    assert all(one in text for one in ("\nDebt & PD", "\n70 & 0.2000", "Model: gbm."))


def test_single_values_are_listed_downwards(tmp_path):
    values = {"pd": 0.25, "pd_se": 0.01, "pd_low": 0.23, "pd_high": 0.27, "asset": 12.5, "rows": 253, "status": "ok"}
    text = mc.export(xr.Dataset(values, {"firm": "A_1"}).expand_dims(level=[0.9]), tmp_path / "x.tex").read_text()
    assert "PD & 0.2500 & (0.0100) & 0.2300 & 0.2700" in text
    assert all(one in text for one in ("asset & 12.50", "Rows: 253.", "Status: ok.", "Level: 0.9.", r"Firm: A\_1."))


@needs_latex
def test_a_long_table_lines_up_at_once_and_labels_every_row(tmp_path):
    labels = {name: [0.25, 0.5] for name in ("model", "debt", "horizon", "rate", "drift", "volatility")}
    result = xr.DataArray(np.logspace(-9, 9, 64).reshape([2] * 6), labels, name="pd")
    path = mc.export(result, tmp_path / "x.tex")
    assert "Column widths have changed" not in compiled(path)
    text = path.read_text()
    assert "& Volatility &" in text
    assert len(re.findall(r"^(?:0\.\d+ & ){6}", text, re.MULTILINE)) == 64


def test_a_table_that_is_cut_says_so(kept, tmp_path, monkeypatch):
    monkeypatch.setattr(latex, "MOST_ROWS", 50)
    with pytest.warns(mc.ResultWarning, match="First 50 of 20,000 rows"):
        path = mc.export(kept("portfolio"), tmp_path / "x.tex", "losses/loss")
    assert "First 50 of 20,000 rows" in path.read_text()


def test_a_result_that_was_read_from_netcdf_is_exported_again(kept, tmp_path):
    saved = xr.load_dataset(mc.export(kept("default_probability"), tmp_path / "x.nc"))
    value, error = main_estimate(saved)
    found = estimates(mc.export(saved, tmp_path / "x.tex").read_text())
    assert (pytest.approx(value, rel=1e-3), pytest.approx(error, rel=0.05)) in found
