"""Dependence from a scenario: loadings, sectors, a full matrix, or the calibrated firms' returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcengine.errors import InputError, suggest
from mcengine.portfolio import matrices
from mcengine.portfolio.dependence import MARKET, Dependence
from mcengine.portfolio.formulas import basel_correlation
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables.firms import match_firms, place_of_label
from mcengine.tables.matrices import is_numbered
from mcengine.tables.wording import agreeing, counted

IMPLIED = "implied"
MAX_FACTORS = 2000
_ROUNDING = 1e-6
_FEWEST_RETURNS = 10


def correlated_firms(scenario: Scenario, inputs: Inputs) -> list[str]:
    """The firms that a matrix of correlations names, if there is one."""
    given = scenario.correlation
    if given is None or (isinstance(given, str) and given == IMPLIED):
        return []
    labels = inputs.matrix(given, "correlation")[0].index
    return [] if is_numbered(labels) else labels.tolist()


class DependenceReader:
    def __init__(
        self, scenario: Scenario, holdings: Holdings, inputs: Inputs, yearly_pd: Callable[[], np.ndarray]
    ) -> None:
        self._scenario, self._holdings, self._inputs, self._yearly_pd = scenario, holdings, inputs, yearly_pd
        self._table = holdings.table

    def read(self, calibrated: Any) -> Dependence:
        scenario = self._scenario
        keys = [
            key
            for key in ("factors", "sector", "asset_correlation", "factor_correlation")
            if getattr(scenario, key) is not None
        ]
        if scenario.correlation is not None and keys:
            raise InputError(f"correlation and {keys[0]} are both given, and each sets the dependence. Give one.")
        if scenario.factors is not None and scenario.sector is not None:
            raise InputError("factors and sector are both given. Give one; to sum by sector, use group_by.")
        has_column = self._holdings.find("asset_correlation") is not None
        if isinstance(scenario.correlation, str) and scenario.correlation == IMPLIED:
            return self._implied(calibrated)
        if scenario.correlation is not None:
            _refuse_many(len(self._holdings.firms), "firms under a full correlation matrix")
            return Dependence.of_matrix(self._matrix(scenario.correlation, "correlation", self._holdings.firms))
        if scenario.factors is not None:
            return self._of_loadings(scenario.factors)
        if keys or has_column:
            return self._of_sectors()
        if calibrated is not None:
            return self._implied(calibrated)
        if len(self._holdings.firms) > 1 and scenario.common_jumps is None:
            self._inputs.notices.append(
                "No dependence is given, so the firms share no factor, which understates the tail. Give factors, "
                "asset_correlation or correlation; or factors = [] if that is meant."
            )
        return self._of_loadings([])

    def _of_loadings(self, names: list[str]) -> Dependence:
        holdings = self._holdings
        _refuse_many(len(names), "factors")
        headers = [holdings.header(name, "factors") for name in names]
        if len(set(headers)) < len(headers):
            raise InputError(f"factors = {names} names a column twice. Give each once.")
        loadings = sparse.hstack(
            [sparse.csr_array((len(holdings.firms), 0)), *map(self._column, headers)], format="csr"
        )
        correlation = self._factor_correlation(names)
        found = Dependence.of_factors(names, loadings, correlation)
        share = found.common_variance
        if self._scenario.asset_correlation is not None:
            stretch = np.divide(self._shares(None), share, out=np.zeros(len(share)), where=share > 0)
            return found.scaled(stretch)
        if names and (header := holdings.find("asset_correlation")):
            self._table.warn(
                f"column {header!r} is not used, as the factors' columns are taken as loadings. If they are weights, "
                f'set asset_correlation = "{header}".'
            )
        holdings.refuse_firms(
            share > 1 + _ROUNDING,
            None,
            lambda firm: (
                f"the loadings of {holdings.firms[firm]!r} explain {share[firm]:.6g} times its variance, and the "
                f"most is 1. Multiply them by {share[firm] ** -0.5 - 5e-5:.4f} or less; or if they are weights, give "
                "asset_correlation"
            ),
        )
        if len(names) > 1 and (share > 1 - _ROUNDING).all():
            self._inputs.notices.append(
                "The loadings leave the firms no risk of their own. If the columns are sector weights, give "
                "asset_correlation, the share of the variance that the sectors explain."
            )
        return found.scaled(1 / np.maximum(share, 1))

    def _column(self, header: str) -> sparse.csr_array:
        is_percent = isinstance(self._table.source.percent, dict) and self._table.is_percent(header)
        by_row = self._table.fractions(header) if is_percent else self._table.numbers(header)
        self._holdings.refuse(abs(by_row) > 1e100, header, "that is no loading. Correct it")
        values = self._holdings.of_firms(by_row, header)
        if (blank := np.isnan(values)).any():
            row = self._table.row(self._holdings.row_of_firm[blank.argmax()])
            self._table.warn(
                f"{counted(blank.sum(), 'loading')} in column {header!r} "
                f"{agreeing(blank.sum(), 'is blank and counts', 'are blank and count')} as 0, first in row {row:,}."
            )
        return sparse.csr_array(np.nan_to_num(values)[:, None])

    def _of_sectors(self) -> Dependence:
        holdings, scenario = self._holdings, self._scenario
        by_sector = scenario.factor_correlation is not None or isinstance(scenario.asset_correlation, Mapping)
        sectors = np.full(len(holdings.firms), MARKET, object)
        if scenario.sector is not None or by_sector:
            header = holdings.header(scenario.sector, "sector") if scenario.sector else self._table.require("sector")
            sectors = holdings.firm_text(header)
            holdings.refuse_firms(sectors == "", header, lambda _: "every firm needs a sector. Fill it in")
        codes, names = pd.factorize(sectors)
        _refuse_many(len(names), "sectors")
        loadings = sparse.csr_array((np.sqrt(self._shares(sectors)), (np.arange(len(codes)), codes)))
        return Dependence.of_factors(list(names), loadings, self._factor_correlation(list(names)))

    def _shares(self, sectors: np.ndarray | None) -> np.ndarray:
        """Of each firm's variance that the factors explain."""
        holdings, given = self._holdings, self._scenario.asset_correlation
        if isinstance(given, str) and given == "basel":
            return basel_correlation(self._yearly_pd())
        if given is None or isinstance(given, str):
            header = holdings.header(given, "asset_correlation") if given else self._holdings.find("asset_correlation")
            if header is None:
                raise InputError(
                    "asset_correlation is missing: sectors need it. Give a number such as 0.2, or a column."
                )
            shares = holdings.of_firms(holdings.fractions(header, "an asset correlation"), header)
            holdings.refuse_firms(
                np.isnan(shares), header, lambda _: "every firm needs an asset correlation. Fill it in"
            )
            return shares
        if not isinstance(given, Mapping):
            return np.full(len(holdings.firms), _share(given, "asset_correlation"))
        if sectors is None:
            raise InputError(
                "asset_correlation is a table by sector, but factors are given. Give a number or a column."
            )
        values, keys = (
            [_share(value, f"asset_correlation.{name}") for name, value in given.items()],
            list(map(str, given)),
        )
        places = {sector: place_of_label(sector, keys) for sector in pd.unique(sectors)}
        shares = pd.Series(sectors).map({sector: values[place] for sector, place in places.items() if place >= 0})
        holdings.refuse_firms(
            shares.isna().to_numpy(),
            None,
            lambda firm: (
                f"asset_correlation has no sector {sectors[firm]!r}. {suggest(sectors[firm], map(str, given))}"
            ),
        )
        return shares.to_numpy(float)

    def _factor_correlation(self, names: list[str]) -> np.ndarray | None:
        given = self._scenario.factor_correlation
        if given is None:
            return None
        if type(given) in (int, float):
            if not -1 <= given <= 1:
                raise InputError(f"factor_correlation = {given}: a correlation lies from -1 to 1. Give a fraction.")
            given = np.where(np.eye(len(names)), 1.0, given).tolist()
        return self._matrix(given, "factor_correlation", names) if names else None

    def _matrix(self, value: Any, key: str, names: list[str]) -> np.ndarray:
        frame, name = self._inputs.matrix(value, key)
        if is_numbered(frame.columns) and not is_numbered(frame.index) and len(frame) == len(frame.columns):
            frame = frame.set_axis(frame.index, axis=1)
            self._inputs.corrections.add("columns in the order of the rows")
        values = _in_order(frame, names, name)
        if len(values) and (np.diag(values) == 100).all():
            values = values / 100
        matrix = matrices.checked_entries(values, names, name)
        row = matrices.first_indefinite_row(matrix)
        if row is None:
            return matrix
        fault = f"{name} is not positive semi-definite (its least eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g})"
        if not self._scenario.nearest_correlation:
            raise InputError(
                f"{fault}: row {row + 1}, {names[row]!r}, cannot hold together with the rows before it. Correct it, or "
                "set nearest_correlation = true to use the nearest valid matrix."
            )
        nearest = matrices.nearest_valid(matrix)
        self._inputs.notices.append(
            f"{fault}. The nearest valid matrix is used; no entry moves by more than {abs(nearest - matrix).max():.3g}."
        )
        return nearest

    def _implied(self, calibrated: Any) -> Dependence:
        if calibrated is None:
            raise InputError(f'correlation = "{IMPLIED}" needs calibrated firms. Add calibration = {{store = "..."}}.')
        firms = self._holdings.firms
        _refuse_many(len(firms), "firms with an implied correlation")
        returns = calibrated.asset_returns().reindex(columns=firms)
        self._holdings.refuse_firms(
            (returns.count() < _FEWEST_RETURNS).to_numpy(),
            None,
            lambda firm: (
                f"the calibration has fewer than {_FEWEST_RETURNS} asset returns of {firms[firm]!r} to estimate its "
                "correlations from. Delete the row, or give asset_correlation"
            ),
        )
        return Dependence.of_matrix(matrices.correlation_of_returns(returns.to_numpy(float)))


def _in_order(frame: pd.DataFrame, names: list[str], name: str) -> np.ndarray:
    """The part of a matrix that has these labels; or all of one that has none."""
    places = []
    for axis, labels in (("row", frame.index), ("column", frame.columns)):
        if labels.has_duplicates:
            raise InputError(f"{name} has two {axis}s {labels[labels.duplicated()][0]!r}. Delete one.")
        found = labels.get_indexer(names) if is_numbered(labels) else match_firms(names, labels.tolist())
        if (found < 0).any() and is_numbered(labels):
            if len(labels) != len(names):
                needed = counted(len(names), "is", "are")
                raise InputError(f"{name} has {counted(len(labels), axis)} without labels, and {needed} needed.")
            found = np.arange(len(names))
        if (found < 0).any():
            missing = names[int(found.argmin())]
            raise InputError(f"{name} has no {axis} {missing!r}. {suggest(missing, labels)}")
        places.append(found)
    return frame.to_numpy()[np.ix_(*places)]


def _share(value: Any, key: str) -> float:
    if type(value) not in (int, float) or not 0 <= value <= 1:
        raise InputError(f"{key} = {value!r:.60}: it must be a number from 0 to 1. Give 0.2 for 20%.")
    return float(value)


def _refuse_many(count: int, what: str) -> None:
    if count > MAX_FACTORS:
        raise InputError(f"There are {count:,} {what}, and the limit is {MAX_FACTORS:,}. Use fewer, broader factors.")
