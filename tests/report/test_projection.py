import io

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.report.findings.opening import findings_of as findings
from mcengine.report.views.projection import tables
from mcengine.studies.shared.loading import BUNDLED
from tests.report.test_report import NAMES, Page
from tests.studies.projection.macro.economies import JOBLESS, economy, run, scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore::mcengine.ResultWarning")

LOANS = pd.DataFrame({"firm": list("abcde"), "exposure": [100, 100, 200, 300, 300], "lgd": 0.5, "pd": 0.1})
PLAIN = {"study": "projection", "paths": 1000, "periods": 4, "levels": [0.9], "asset_correlation": 0.2}


def test_the_bundled_scenario_recovers_its_economy_and_has_every_plot():
    result = run("macro-stress")
    assert result.attrs["warnings"] == []
    probit_deviation = np.sqrt(result.link_asset_correlation / (1 - result.link_asset_correlation)).item()
    truth = [-0.22 / probit_deviation, 0.7 / probit_deviation, 0.7]
    assert (abs(result.link_coefficient[1:] - truth) < 2.5 * result.link_coefficient_se[1:]).all()
    book = pd.read_csv(BUNDLED / "simulated_book.csv", comment="#")
    np.testing.assert_allclose(result.exposure_by_sector, book.groupby("sector").exposure.sum()[result.sector.values])
    figures = mc.plots(result)
    assert figures.keys() == {
        *("loss_fan", "default_rate_fan", "expected_loss", "rating_mix", "loss_by_sector", "loss_by_stage"),
        *("credit_losses", "economy", "link_coefficients", "backtest_rate"),
    }
    recession = figures["loss_fan"].axes[2]
    outer = recession.collections[0].get_paths()[0].vertices
    assert recession.get_title() == "recession"
    ends = result.loss_quantile.sel(stress="recession", period=12, quantile=[0.05, 0.95])
    np.testing.assert_allclose(np.unique(outer[outer[:, 0] == 12, 1]), ends)


def test_the_findings_give_the_losses_of_a_hand_calculation():
    stresses = {"base": {"weight": 0.75}, "bad": {"lgd_scale": 2, "where": {"desk": "y"}, "weight": 0.25}}
    result = run(PLAIN | {"holdings": LOANS.assign(desk=list("xxxxy")), "group_by": "desk", "stresses": stresses})
    opening, worst, groups, credit = findings(result)["Findings"]
    assert "expected to lose 50 (5.0% of the exposure) over 4 quarters" in opening
    assert "“bad”, with an expected loss of 65 (6.5%), or 1.3 times that with no stress" in worst
    assert "that stress, the desk “y” is hit hardest: it loses 10.0% of its exposure, which is 46.2% of the" in groups
    assert credit.startswith("Weighted over the stresses, the expected credit loss is 53.8 (5.4%) over 12 months")
    assert findings(result)["The stresses"][1] == "bad: Where desk is y, LGDs are multiplied by 2. Its weight is 25%."
    by_desk = next(table.frame for table in tables(result) if table.title.endswith("by desk"))
    np.testing.assert_allclose(by_desk["of exposure"], [0.05, 0.05, 0.05, 0.1], rtol=0.2)


def test_the_largest_firms_have_their_exposure_pd_and_rating():
    loans = LOANS.assign(pd=[0.1, 0.5, 0.1, 0.1, 0.01], rating=["B", "C", "B", "B", "A"])
    result = run(PLAIN | {"holdings": loans, "stresses": {"deep": {"lgd_scale": 2}}})
    largest = next(table.frame for table in tables(result) if table.title.endswith("by firm"))
    assert largest.index.tolist() == list("bdcae") and largest["rating"].tolist() == list("CBBBA")
    np.testing.assert_allclose(
        largest[["exposure", "PD", "base", "deep"]][:2], [[100, 0.5, 25, 50], [300, 0.1, 15, 30]]
    )
    assert findings(result)["Findings"][-1].endswith(
        "“b” contributes most: 44.2% of the unstressed lifetime loss, on 10.0% of the exposure. Its PD over 4 quarters "
        "is 50% and it is rated C."
    )


def test_a_group_is_not_called_hardest_hit_for_the_loans_that_a_stress_adds_to_it():
    loans = LOANS.assign(desk=list("xxxxy"), pd=[0.1] * 4 + [0.01])
    stresses = {"lend": {"add": loans[4:].assign(firm="new", exposure=1e5)}}
    result = run(PLAIN | {"holdings": loans, "group_by": "desk", "stresses": stresses})
    assert findings(result)["Findings"][2].startswith("With no stress, the desk “x” is hit hardest: it loses 5.0%")
    assert "those of the base" in next(table.notes[0] for table in tables(result) if table.title.endswith("by desk"))


@pytest.mark.parametrize(
    ("path", "words"), [([0, -3, 0], "peak in quarter 2,"), ([0, 0, -3], "highest in the last quarter,")]
)
def test_defaults_peak_only_if_they_fall_again(path, words):
    result = run(PLAIN | {"holdings": LOANS, "periods": 3, "stresses": {"slump": {"factor_path": {"market": path}}}})
    assert words in findings(result)["Findings"][1]


def test_a_macro_table_is_described_and_drawn_after_its_history():
    result = run(scenario())
    assert f"“{JOBLESS}” rises from 6 to 7.6 in 2024 Q4." in findings(result)["The stresses"][1]
    whole, recent = mc.plots(result)["economy"].axes[:2]
    history = economy()[0][JOBLESS]
    np.testing.assert_allclose(whole.lines[0].get_ydata(), history)
    np.testing.assert_allclose(recent.lines[0].get_ydata(), history[-len(recent.lines[0].get_ydata()) or 1 :])
    np.testing.assert_allclose(recent.lines[1].get_ydata(), [6, 6.4, 6.8, 7.2, 7.6])


def test_users_names_stay_text_on_the_page(tmp_path):
    book = {"holdings": LOANS.assign(desk=NAMES), "group_by": "desk", "stresses": {NAMES[0]: {"pd_scale": [2, 3]}}}
    run(PLAIN | book, store=tmp_path / "x.zarr")
    page = Page(mc.write_report(tmp_path / "x.zarr", tmp_path / "x.html"))
    assert "script" not in page.tags
    assert page.words.index("Findings") < page.words.index("The stresses") < page.words.index("What was read")
    assert any(f"“{NAMES[0]}” with pd_scale 3," in words for words in page.words)
    assert set(NAMES[:4]) <= set(page.words_in_plots())
    first_table = page.words[page.words.index("default rate") :]
    assert first_table[: first_table.index("VaR")].count("base") == 4  # paper may break a table at any row
    assert not any(".where]" in words or "[models]" in words for words in page.words)


def test_one_period_of_a_book_that_loses_nothing_still_draws():
    result = run(PLAIN | {"holdings": LOANS[:1].assign(pd=0), "periods": 1, "quantiles": [0.5]})
    assert "expected to lose 0 (0% of the exposure) over 1 quarter" in findings(result)["Findings"][0]
    mc.plots(result)["loss_fan"].savefig(io.BytesIO())


def test_a_tiny_share_has_no_exponent():
    result = run(PLAIN | {"holdings": LOANS.assign(pd=1e-7)})
    assert "(under 0.001% of the exposure)" in findings(result)["Findings"][0]


def test_shocks_by_group_and_changes_of_the_book_are_put_in_words():
    loans = LOANS.assign(desk=list("xxxxy"), hit=2.0, exposure=2.5e6)
    stresses = {
        "groups": {"pd_scale": {"desk": {"x": 3, "rest": 1.5}}, "lgd_scale": "hit"},
        "sale": {"remove": ["a", "b"], "add": LOANS[:1].assign(firm="new", desk="z")},
        "path": {"factor_path": {"market": [-2, -1]}},
    }
    found = findings(run(PLAIN | {"holdings": loans, "group_by": "desk", "persistence": 0.3, "stresses": stresses}))
    assert found["Findings"][0].startswith("The book has 5 firms and an exposure of 12.5 million,")
    assert found["The stresses"][1:] == [
        "groups: For all loans, PDs are multiplied by 3 for x and 1.5 for the rest (by desk), and LGDs are multiplied "
        "by the column “hit”.",
        "sale: The book takes on further loans. The book does without the loans whose firm is a or b.",
        "path: The factor “market” is -2 and -1 standard deviations, one a quarter, and is then random, with a "
        "persistence of 0.30.",
    ]
