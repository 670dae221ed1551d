import base64
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.report.terminal import render
from mcengine.report.view import Table

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore::mcengine.ResultWarning")

NAMES = ["<script>alert(1)</script>", r"A$\bad{$ & co", "_平安银行", "=1+1", "x\x1b[2J" + "long " * 30]
GBM = {"drift": 0.08, "volatility": 0.25}
PD = {"study": "default_probability", "paths": 4000, "models": {"gbm": GBM}}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.words = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)

    def words_in_plots(self):
        images = [base64.b64decode(link.partition(",")[2]) for link in self.links if link.startswith("data:")]
        return [words.strip() for image in images for words in ElementTree.fromstring(image).itertext()]


def equity_table():
    days = pd.bdate_range("2020-01-01", periods=130)
    values = 40 * np.exp(np.random.default_rng(1).normal(0, 0.03, (len(NAMES), len(days))).cumsum(1))
    return pd.DataFrame({"firm": np.repeat(NAMES, 130), "date": np.tile(days, 5), "equity": values.ravel(), "debt": 70})


STUDIES = {
    "estimator_bias": (
        {
            "study": "estimator_bias",
            "replications": 60,
            "estimators": [{"kind": "mle", "label": name} for name in NAMES],
            "firm": {"asset": 100, "debt": [50, 70], "rate": 0.03},
            "models": {"gbm": GBM},
        },
        {"bias", "coverage", "nested_loop", "zip", "distribution_volatility_hat", "distribution_pd_error"},
    ),
    "default_probability": (
        PD
        | {
            "keep_paths": 3,
            "firm": {"asset": 100, "debt": [0, 10, 70], "horizon": [1, 2]},
            "models": {name: {"kind": "gbm", **GBM} for name in NAMES},
        },
        {"simulated_against_exact", "term_structure", "pd_by_debt", "convergence", "sample_paths"},
    ),
    "calibration": (
        {
            "study": "calibration",
            "equity": equity_table(),
            "rate": 0.02,
            "window": 40,
            "every": "week",
            "horizon": 0.1,
            "defaults": pd.DataFrame({"firm": NAMES[:2], "date": pd.to_datetime(["2020-05-01", "2020-06-01"])}),
        },
        {"pd_history", "distance_to_default_history", "roc_and_cap", "reliability", "quantiles"},
    ),
    "portfolio": (
        {
            "study": "portfolio",
            "paths": 20_000,
            "levels": [0.99],
            "holdings": pd.DataFrame({"firm": NAMES, "exposure": 1e6, "lgd": 0.5, "pd": 0.05, "market": 0.5}),
            "factors": ["market"],
            "stresses": {NAMES[1]: {"factors": {"market": [-1, -2]}}},
        },
        {"loss_tail", "stresses", "contributors_by_firm", "default_counts"},
    ),
}


@pytest.mark.parametrize("kind", STUDIES)
def test_a_page_is_self_contained_and_users_names_stay_text(kind, tmp_path):
    scenario, expected = STUDIES[kind]
    result = mc.run(scenario, store=tmp_path / "x.zarr")
    assert expected <= mc.plots(tmp_path / "x.zarr").keys()
    page = Page(mc.write_report(tmp_path / "x.zarr", tmp_path / "x.html"))
    assert not page.tags & {"script", "link", "iframe"}
    assert all(link.startswith(("#", "data:image/")) for link in page.links)
    assert {*NAMES[:4], *result.attrs["warnings"], "Scenario", "Provenance"} <= set(page.words)
    assert set(NAMES[:4]) <= set(page.words_in_plots())
    assert page.words.index("Findings") < page.words.index("What was read")
    assert not any("_hat" in words or "\x1b" in words for words in page.words_in_plots())


def test_a_curve_draws_the_results_own_numbers_on_a_log_scale():
    result = mc.run(PD | {"firm": {"asset": 100, "debt": 40, "horizon": [5, 1, 2]}})
    (axes,) = mc.plots(result)["term_structure"].axes
    exact = mc.GBM(**GBM).default_probability(100, 40, np.array([1, 2, 5]))
    assert axes.get_yscale() == "log"
    np.testing.assert_allclose(axes.lines[0].get_xydata(), np.transpose([[1, 2, 5], exact]))


def test_a_large_grid_is_thinned_and_can_be_selected_from():
    result = mc.run(PD | {"firm": {"asset": 100, "debt": list(range(50, 90)), "horizon": [1, 2]}})
    assert len(mc.plots(result)["term_structure"].axes) == 12
    assert [axes.get_title() for axes in mc.plots(result, debt=[51, 88])["term_structure"].axes] == [
        "debt 51",
        "debt 88",
    ]
    with pytest.raises(mc.InputError, match="Did you mean 'debt'"):
        mc.plots(result, dept=51)


@pytest.mark.parametrize(("debt", "expected"), [(0, set()), (1, {"simulated_against_exact", "estimates"})])
def test_a_study_with_no_defaults_still_draws(debt, expected):
    figures = mc.plots(mc.run(PD | {"firm": {"asset": 100, "debt": debt}}))
    assert figures.keys() == expected
    for figure in figures.values():
        figure.savefig(io.BytesIO())


def test_a_report_replaces_only_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mc.run(PD | {"firm": {"asset": 100, "debt": 0}}, store="x.zarr")
    first = mc.write_report("x.zarr").read_bytes()
    assert mc.write_report("x.zarr/").read_bytes() == first
    (tmp_path / "x.html").write_text("mine")
    for out, said in (("x.html", "not an mcengine report"), ("nowhere/x.html", "cannot be written")):
        with pytest.raises(mc.InputError, match=said):
            mc.write_report("x.zarr", out)
    assert (tmp_path / "x.html").read_text() == "mine"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["x.html", "x.zarr"]


def test_a_wide_table_is_split_and_loses_no_digit():
    frame = pd.DataFrame(np.arange(1, 61).reshape(5, 12) * 1.234e-9, pd.Index(NAMES, name="firm"))
    text = render([Table("Wide", frame)], width=80)
    assert max(map(len, text.splitlines())) <= 80
    assert "\x1b" not in text
    assert all(f"{value:.3e}" in text for value in frame.values.ravel())


def test_a_page_splits_a_table_that_paper_could_not_hold(tmp_path):
    stresses = {f"scenario_number_{one}": {"lgd_scale": 1 + one / 10} for one in range(5)}
    scenario = STUDIES["portfolio"][0]
    mc.run(scenario | {"paths": 2000, "stresses": stresses, "keep_draws": False}, store=tmp_path / "x.zarr")
    page = mc.write_report(tmp_path / "x.zarr", tmp_path / "x.html").read_text(encoding="utf-8")
    section = page.partition("Contributions to shortfall at 0.99, by firm")[2].partition("</section>")[0]
    assert section.count("<table>") == section.count('<th scope="col">firm</th>') == 2
    assert all(section.count(f">{name}</th>") == 1 for name in stresses)


def test_a_plot_of_some_cases_keeps_the_worst():
    stresses = {f"s{one}": {"lgd_scale": 2 if one == 1 else 1.1} for one in range(30)}
    result = mc.run(STUDIES["portfolio"][0] | {"paths": 500, "stresses": stresses, "contributions": []})
    (legend,) = mc.plots(result)["loss_tail"].legends
    assert [words.get_text() for words in legend.texts][:2] == ["base", "s1"]


def test_selecting_firms_leaves_the_shares_those_of_the_whole_exposure():
    result = mc.run(STUDIES["portfolio"][0] | {"paths": 2000, "capital": 1e6})
    figure = mc.plots(result, firm=NAMES[0])["loss_tail"]
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.child_axes[0].get_xlim() == pytest.approx(np.divide(axes.get_xlim(), 5e6))
    assert [line.get_xdata()[0] for line in axes.lines if line.get_label() == "capital"] == [1e6]
    assert not mc.plots(result.sel(firm=NAMES[:1]))["loss_tail"].axes[0].child_axes
