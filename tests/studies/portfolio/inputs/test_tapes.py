"""`mcengine run` on invented files that look like users' own."""

from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

import mcengine as mc
from mcengine.cli import app

TODAY = "valuation_date=2026-03-01"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "tapes")

    def run(name, *settings, paths=1000):
        store = str(tmp_path / f"{len(list(tmp_path.iterdir()))}.zarr")
        flags = [word for setting in (f"paths={paths}", *settings) for word in ("--set", setting)]
        arguments = ["run", f"{name}.toml", "--out", store, "--threads", "1", *flags]
        printed = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
        return xr.open_zarr(store).load().assign_attrs(printed=printed, store=store)

    return run


def test_issuers_outrank_isins_and_the_reading_is_everywhere(run, tmp_path):
    result = run("bonds_isin", paths=200_000)
    assert result.value_at_risk.item() == run("bonds_right", paths=200_000).value_at_risk.item() == 120
    (line,) = result.reading
    assert "4 firms, 40 loans, total exposure 400; firm = 'Issuer', exposure = 'Exposure' as written" in line
    assert "pd = 'PD' as a fraction" in line
    assert "not used: ISIN" in line
    assert " ".join(result.printed.split()).startswith(f"Read {line}")
    assert CliRunner().invoke(app, ["show", result.store]).stdout == result.printed
    assert "4 firms, 40 loans" in mc.write_report(result.store, tmp_path / "page.html").read_text()


def test_percent_as_advised(run):
    with pytest.raises(mc.InputError, match=r"set holdings.percent.lgd = true"):
        run("percent_as_is")
    for name in ("percent_as_advised", "percent_right"):
        assert run(name).expected_loss_exact.item() == pytest.approx(1.85)


@pytest.mark.parametrize("sector", ["Energy", "ENERGY"])
def test_a_sector_in_three_cases_is_one(run, sector):
    for name in ("sector_case", "sector_right"):
        assert run(name, f"stresses.oil.where.sector={sector}").expected_loss_exact[1] == pytest.approx(16)


def test_maturity_dates_in_basel_capital(run):
    assert run("dates_default_mode", TODAY).basel_capital == run("dates_right").basel_capital
    assert "valuation_date" in run("dates_default_mode").warnings[0]


def test_calendar_years(run):
    with pytest.raises(mc.InputError, match="valuation_date"):
        run("calendar_years")
    capital = 100 * mc.basel_capital(pd=[0.001, 0.004], lgd=0.5, maturity=[2, 3]).sum()
    assert run("calendar_years", "valuation_date=2026-12-31").basel_capital.item() == pytest.approx(capital)


def test_maturity_dates_under_migration(run, tmp_path):
    with pytest.raises(mc.InputError, match="Set valuation_date"):
        run("dates_migration")
    text = Path("years.csv").read_text().replace(",12", f",{12 + 198 / 365}")
    (tmp_path / "years.csv").write_text(text)
    truth = run("dates_migration", f"holdings={tmp_path / 'years.csv'}").expected_value_exact.item()
    assert run("dates_migration", TODAY).expected_value_exact.item() == pytest.approx(truth)


def test_notches_and_watch_flags(run):
    result = run("ratings")
    assert result.pd.values[0] == pytest.approx([0.001, 0.004, 0.02])
    assert "'A-' as 'A', 'BBB+ *-' as 'BBB'" in result.warnings[0]


@pytest.mark.parametrize(("name", "pds"), [("no_header", [0, 0.004]), ("no_labels", [0.001, 0.004])])
def test_matrices_without_labels(run, name, pds):
    assert run(name).pd.values[0] == pytest.approx(pds)
    with pytest.raises(mc.InputError, match="no labels"):
        run("dates_right", f"transitions={name}.csv")


def test_a_matrix_without_its_withdrawn_ratings(run):
    with pytest.raises(mc.InputError, match="set spread_not_rated = true"):
        run("no_nr")
    assert run("no_nr", "spread_not_rated=true").pd.values[0] == pytest.approx([0.1 / 96, 0.4 / 94])


def test_a_row_of_dashes(run):
    assert run("units_row").expected_loss_exact.item() == pytest.approx(2)
