"""Everything that a scenario says about the portfolio, read and checked."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.portfolio.design_points import large_firms
from mcengine.portfolio.losses.families import Families
from mcengine.portfolio.losses.loans import RandomLGD
from mcengine.portfolio.measures import Questions
from mcengine.settings.schema import resolved
from mcengine.studies.portfolio.inputs.added_loans import AddedLoans
from mcengine.studies.portfolio.inputs.dependence.correlations import DependenceReader, correlated_firms
from mcengine.studies.portfolio.inputs.dependence.parents import parent_column, read_parents
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.holdings import KNOWN, Holdings
from mcengine.studies.portfolio.inputs.marginals import Marginals
from mcengine.studies.portfolio.inputs.maturities import read_maturities
from mcengine.studies.portfolio.inputs.model_parameters import model_tables
from mcengine.studies.portfolio.inputs.ratings import Valuation, read_valuation
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.studies.portfolio.variables import dimension_name
from mcengine.tables import Table, open_table
from mcengine.tables.firms import place_of_label
from mcengine.tables.names import Known
from mcengine.tables.wording import counted, listed

MAX_GROUPS = 10_000


class Grouping(NamedTuple):
    dim: str
    labels: list[str]
    codes: np.ndarray
    """Over loans."""


class Portfolio:
    _known: Known = KNOWN
    _walks = False
    """Whether firms under a model go by first passage in every mode."""
    _parent_may_be_label = True
    """The first release ran books whose column of parents was only a label, and they must still run."""
    reserved: frozenset[str] = frozenset()
    """Further names in the result, which no column or factor may give to a dimension."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        self.scenario, self.inputs = scenario, inputs
        self.calibrated = _calibrated(scenario, inputs)
        if any(stress.downgrade is not None for stress in scenario.stresses.values()):
            self.reserved |= {"downgrade"}
        self.holdings = holdings = self._read_holdings()
        holdings.own_rows = self.added.own_rows
        self.held = self.added.held()[holdings.order]
        """Over loans: whether the base has it."""
        self.exposure = np.add.reduceat(holdings.exposure * self.held, holdings.first[:-1])
        self.lgd, deviation = holdings.lgd(scenario.lgd, scenario.lgd_deviation)
        self.sizes = np.add.reduceat(holdings.exposure * self.lgd * self.held, holdings.first[:-1])
        parents = read_parents(scenario, holdings, self._parent_column, self._parent_may_be_label)
        self._tree = Families(parents, np.zeros(len(holdings.firms), bool))
        if scenario.parent is None and self._tree.generations:
            inputs.corrections.add("parents' defaults spread")
        self.heads = self._tree.heads
        self.at_stake = self._tree.with_subsidiaries(np.add.reduceat(holdings.exposure * self.lgd, holdings.first[:-1]))
        """What each firm's default can cost: with its subsidiaries, and with the loans that stresses add."""
        self.marginals = marginals = Marginals(scenario, holdings, inputs, self.calibrated, self._walks)
        inputs.notices += self._doubts_of(self.calibrated) if self.calibrated else []
        reader = DependenceReader(scenario, holdings, inputs, lambda: marginals.rough_pd(1.0, marginals.firm_groups))
        self.loadings = self._estimated_loadings()
        self.dependence = self.loadings.dependence if self.loadings else reader.read(self.calibrated)
        factor = self.factor(scenario.lgd_factor, "lgd_factor") if scenario.lgd_factor is not None else 0
        self.random_lgd = RandomLGD.of(self.lgd, deviation, factor, scenario.lgd_loading or 0.0)
        if scenario.lgd_factor is not None and self.random_lgd is None:
            raise InputError("lgd_factor is given, but every LGD is fixed. Give lgd_deviation, as a key or a column.")
        self.maturity, self.valuation = self._read_terms()
        self.groupings = self._groupings()
        self.questions = Questions(scenario.levels, scenario.thresholds or (), self._tranches())
        self._compare_with_calibration()
        self._doubt_independent_additions()

    def _doubts_of(self, calibrated: Any) -> list[str]:
        """Firms without a fit are no concern of a book that holds none of them."""
        held = self.holdings.firms
        matters = self.scenario.holdings is None or not set(calibrated.unfitted).isdisjoint(held)
        return [calibrated.left_out] * bool(calibrated.left_out and matters) + calibrated.doubts(held)

    @cached_property
    def lifted(self) -> np.ndarray:
        """The firms whose own noise importance sampling shifts. They are the same in every case."""
        if self.scenario.sampling != "importance":
            return np.zeros(0, int)
        pd = self.marginals.rough_pd(np.min(self.scenario.horizon), self.marginals.firm_groups)
        return large_firms(self.dependence, np.nan_to_num(pd), self.at_stake)

    def families(self, held: np.ndarray) -> Families | None:
        """Of a case that holds these loans, if any firm has a parent or is left out. A parent stays for its firms."""
        counts = self._tree.with_subsidiaries(np.logical_or.reduceat(held, self.holdings.first[:-1]))
        if counts.all():
            return self._tree if self._tree.generations else None
        return Families(self._tree.parent, counts == 0)

    def factor(self, name: str, key: str) -> int:
        names = self.dependence.names
        if (place := place_of_label(name, names)) < 0:
            fix = suggest(name, names) if names else "The portfolio has no factors: give factors or asset_correlation."
            raise InputError(f"{key}: {name!r} is not a factor. {fix}")
        return place

    def group_codes(self) -> np.ndarray:
        """Over (loan, grouping), with the groups of all groupings numbered in one run."""
        groups, first = np.empty((len(self.lgd), len(self.groupings)), np.int64), 0
        for column, grouping in enumerate(self.groupings):
            groups[:, column] = first + grouping.codes
            first += len(grouping.labels)
        return groups

    def recorded(self, scenario: Scenario) -> tuple[dict[str, Any], dict[str, str]]:
        """The scenario as a store keeps it, and the checksums of the inputs that have been read."""
        tables, calibrated = self.inputs.tables, self.calibrated
        checksums = {key: table.checksum for key, table in tables.items()} | self.inputs.checksums
        sources = {key: table.resolved for key, table in tables.items()} | {"models": model_tables(scenario)}
        if scenario.calibration is not None:
            checksums["calibration.store"] = calibrated.checksum
            chosen = {"date": str(calibrated.date)[:10], "estimator": calibrated.estimator}
            sources["calibration"] = {"store": str(scenario.calibration.store)} | chosen
        if self.loadings:
            sources["loadings"] = self.loadings.resolved
        added = {
            label: scenario.stresses[label].model_copy(update={"add": one}) for label, one in self.added.sources.items()
        }
        changed = dict.fromkeys(sources) | {"stresses": scenario.stresses | added}
        return resolved(scenario.model_copy(update=changed)) | sources, checksums

    def _estimated_loadings(self) -> Any:
        if self.scenario.loadings is None:
            return None
        from mcengine.studies.portfolio.inputs.dependence.loadings import EstimatedLoadings  # with the estimators

        return EstimatedLoadings(self.scenario, self.holdings.firms, self.calibrated, self.inputs)

    def _read_terms(self) -> tuple[np.ndarray, Valuation | None]:
        scenario, transitions = self.scenario, self.marginals.transitions
        maturity = read_maturities(scenario, self.holdings)
        if scenario.mode != "migration":
            return maturity, None
        assert transitions is not None
        return maturity, read_valuation(scenario, self.holdings, self.inputs, transitions.ratings[1:], maturity)

    def _read_holdings(self) -> Holdings:
        scenario, inputs = self.scenario, self.inputs
        if scenario.holdings is None:
            fits = self.calibrated.fits
            frame = pd.DataFrame({"firm": fits.index.to_numpy(), "exposure": fits["debt"].to_numpy()})
            holdings = Holdings(self._extended(open_table(frame, "calibration", known=self._known)))
            inputs.other_reading.append(f"no holdings, so each firm's debt is a loan: {holdings.table.facts['size']}.")
            return holdings
        table = inputs.tables["holdings"] = self._extended(inputs.open(scenario.holdings, "holdings", self._known))
        fitted = self.calibrated.fits.index.tolist() if self.calibrated else []
        named = [*filter(None, [scenario.sector, scenario.parent and self._parent_column]), *(scenario.group_by or ())]
        columns = [] if scenario.loadings else scenario.factors or []
        holdings = Holdings(table, columns, named, fitted or correlated_firms(scenario, inputs))
        if fitted:
            holdings.spell_firms_as(fitted, "the calibration")
        return holdings

    def _extended(self, table: Table) -> Table:
        self.added = AddedLoans(self.scenario, table, self.inputs, self._known)
        self._parent_column = parent_column(self.scenario, self.added.table)
        return self.added.table

    def _groupings(self) -> list[Grouping]:
        scenario, holdings = self.scenario, self.holdings
        usual = [scenario.sector] if scenario.sector else ["sector"] if holdings.find("sector") else []
        groupings: dict[str, Grouping] = {}
        for name in scenario.group_by or usual:
            codes, labels = holdings.table.labels(holdings.header(name, "group_by"))
            dim = dimension_name(name, "group", {*groupings, *self.reserved})
            groupings[dim] = Grouping(dim, [label or "(blank)" for label in labels], codes[holdings.order])
        if (count := sum(len(grouping.labels) for grouping in groupings.values())) > MAX_GROUPS:
            raise InputError(f"group_by makes {count:,} groups, and the limit is {MAX_GROUPS:,}. Use broader columns.")
        return list(groupings.values())

    def _tranches(self) -> list[tuple[float, float]]:
        total = self.holdings.exposure[self.held].sum()
        for name, ends in self.scenario.tranches.items():
            if len(ends) != 2 or not ends[0] < ends[1] <= 1:
                raise InputError(
                    f"tranches.{name} = {ends}: it must be two rising shares of the exposure, such as [0.03, 0.07]."
                )
            if not total:
                raise InputError(f"tranches.{name} is a share of the total exposure, which is 0. Leave tranches out.")
        return [(low * total, high * total) for low, high in self.scenario.tranches.values()]

    def _doubt_independent_additions(self) -> None:
        holdings = self.holdings
        if holdings.own_rows == len(holdings.table) or not (is_tied := self.dependence.common_variance > 0).any():
            return
        if alone := [
            holdings.firms[firm] for firm in np.flatnonzero((holdings.row_of_firm >= holdings.own_rows) & ~is_tied)
        ]:
            self.inputs.notices.append(
                f"The added loans give {listed(alone)} no loading on any factor. Such a firm is independent of the "
                "book, so it adds too little to the tail. Give it the loadings of a firm like it."
            )

    def _compare_with_calibration(self) -> None:
        calibrated = self.calibrated
        for group in self.marginals.firm_groups if calibrated else ():
            if group.model.has_closed_form(calibrated.default):
                theirs = calibrated.fits["pd"].reindex(self.holdings.firms).to_numpy()[group.index]
                if (
                    apart := abs(group.pd(calibrated.horizon, calibrated.default) - theirs) > 1e-4 * theirs + 1e-12
                ).any():
                    self.inputs.notices.append(
                        f"The PDs of {counted(apart.sum(), 'firm')} differ from those in the calibration store: they "
                        f"are computed from the parameters in use here, under the model {group.model._kind}."
                    )


def _calibrated(scenario: Scenario, inputs: Inputs) -> Any:
    if (calibration := scenario.calibration) is None:
        return None
    from mcengine.studies.calibration.firms import calibrated_firms

    firms = calibrated_firms(
        inputs.store(calibration.store), calibration.date, calibration.estimator, key="calibration"
    )
    inputs.notices += firms.warnings
    when = "" if pd.isna(firms.date) else f" on {firms.date:%Y-%m-%d}"
    inputs.other_reading.append(f"{calibration.store}: {counted(len(firms.fits), 'firm')} by {firms.estimator}{when}.")
    return firms
