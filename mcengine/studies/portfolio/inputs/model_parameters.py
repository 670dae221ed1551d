"""Firms under a model. A parameter comes from the holdings, or else the calibration, or else `[models]`.

The drift of `[models]` comes before the calibration's: it is a view of the future, and no other estimate rests on it.
"""

import dataclasses
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.models.registry import KINDS, model_class
from mcengine.portfolio.firms import FirmGroup, firm_arguments
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.holdings import KNOWN, Holdings
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.studies.shared.grid import as_table
from mcengine.tables import Table
from mcengine.tables.cells.dates import FIRST_YEAR
from mcengine.tables.contents import DoubtError
from mcengine.tables.firms import place_of_label
from mcengine.tables.percents import may_be_a_fraction
from mcengine.tables.wording import counted, listed

_OF_THE_LOAN = ("maturity", "coupon")
"""A model's parameter of such a name is read from the column debt_NAME."""
_MONEY = re.compile(r"asset$|debt$|barrier$|principal$|^coupon$")
_FRACTIONS = {"volatility": 5.0, "drift": 1.5, "rate": 1.0, "payout": 1.0, "recovery": 1.0}
"""Above these, a column is more likely to be in percent."""
_STAND_INS = {"drift": "rate", "barrier": "debt", "reference_asset": "asset"}


def _fractions(table: Table, header: str, name: str) -> np.ndarray:
    """A few firms in distress may truly have such a volatility or drift, but not most."""
    try:
        return table.fractions(header, doubt_above=_FRACTIONS[name])
    except DoubtError as doubt:
        values = table.fractions(header)
        if name == "recovery" or not may_be_a_fraction(name, np.nanquantile(np.abs(values), 0.5, method="lower")):
            raise
        table.warn(f"{header!r} is read as fractions, as most of it is small. But see {doubt}")
        return values


def model_tables(scenario: Scenario) -> dict[str, dict[str, Any]]:
    tables = {label: as_table(value) for label, value in scenario.models.items()}
    for label, table in tables.items():
        if not isinstance(table, Mapping):
            raise InputError(f"models.{label} = {table!r}: it must be a table of a model's parameters.")
        if (kind := table.get("kind", label)) not in list(KINDS):
            raise InputError(
                f'models.{label}: {kind!r} is not a kind of model. {suggest(kind, KINDS)} Give kind = "NAME".'
            )
    return {label: {"kind": label, **table} for label, table in tables.items()}


class ModelReader:
    def __init__(self, scenario: Scenario, holdings: Holdings, inputs: Inputs, calibrated: Any) -> None:
        self._scenario, self._holdings, self._inputs, self._calibrated = scenario, holdings, inputs, calibrated
        self._tables = model_tables(scenario)
        self._fits = calibrated.fits.reindex(holdings.firms) if calibrated else pd.DataFrame(index=holdings.firms)
        self.named = holdings.firm_text(holdings.find("model"))

    def is_possible(self) -> bool:
        """Whether anything speaks of a model."""
        given = self._calibrated, self._scenario.model, self._tables, self._holdings.find("asset")
        return any(given) or bool((self.named != "").any())

    def read(self, wanted: np.ndarray, walks: bool) -> list[FirmGroup]:
        scenario, known = self._scenario, [*self._tables, *KINDS]
        only = next(iter(self._tables)) if len(self._tables) == 1 else "gbm"
        usual = scenario.model or (self._calibrated.model if self._calibrated else only)
        if usual not in known:
            raise InputError(f"model = {usual!r} is neither a model nor a label of models. {suggest(usual, known)}")
        codes, texts = pd.factorize(np.where(self.named == "", usual, self.named))
        known = list(dict.fromkeys(known))
        spelled = [known[place] if (place := place_of_label(text, known)) >= 0 else text for text in texts]
        labels = np.array(spelled, object)[codes]
        self._holdings.refuse_firms(
            wanted & ~pd.Series(labels).isin(known).to_numpy(),
            self._holdings.find("model"),
            lambda firm: f"that is neither a model nor a label of models. {suggest(labels[firm], known)}",
        )
        for label in self._tables:
            if label not in labels[wanted]:
                self._inputs.notices.append(
                    f"models.{label} is not used, as no firm is under it. Name it in the key or the column model."
                )
        return [
            self._group(label, np.flatnonzero(wanted & (labels == label)), walks) for label in pd.unique(labels[wanted])
        ]

    def column(self, name: str, shared: Any = None) -> np.ndarray:
        """Over all firms, with NaN where nothing gives it. A model's `shared` rate comes before the scenario's."""
        values = _filled(_filled(self._held(name), self._fitted(name, shared)), shared)
        return _filled(values, self._scenario.rate) if name == "rate" else values

    def all_have_rates(self, firms: np.ndarray) -> bool:
        """Without the scenario's."""
        return not np.isnan(_filled(self._held("rate"), self._fitted("rate", None))[firms]).any()

    def _held(self, name: str) -> np.ndarray:
        table, header = self._holdings.table, self._header(name)
        if header is None:
            return np.full(len(self._fits), np.nan)
        if name in _FRACTIONS:
            return self._holdings.of_firms(_fractions(table, header, name), header)
        if name == "maturity":
            return self._holdings.of_firms(table.numbers(header) / table.per_year(header), header)
        return self._holdings.of_firms(table.money(header) if _MONEY.search(name) else table.numbers(header), header)

    def _fitted(self, name: str, shared: Any) -> np.ndarray:
        if name not in self._fits or (name == "drift" and shared is not None):
            return np.full(len(self._fits), np.nan)
        return self._fits[name].to_numpy(float)

    def _header(self, name: str) -> str | None:
        name = f"debt_{name}" if name in _OF_THE_LOAN else name
        return self._holdings.find(name) if name in KNOWN else self._holdings.table.column(name)

    def _group(self, label: str, index: np.ndarray, walks: bool) -> FirmGroup:
        shared = dict(self._tables.get(label, {"kind": label}))
        make = model_class(shared.pop("kind"))
        fields, arguments = {f.name: f for f in dataclasses.fields(make) if f.init}, firm_arguments(make)
        for name in shared.keys() - fields.keys() - arguments.keys():
            raise InputError(f"Unknown key models.{label}.{name}. {suggest(name, [*fields, *arguments])}")
        defaults = {name: field.default for name, field in fields.items() if "domain" in field.metadata} | arguments
        for name in fields.keys() - defaults.keys() - shared.keys():
            if fields[name].default is dataclasses.MISSING:
                raise InputError(f"models.{label}.{name} is missing, and has no default. Add it to the scenario.")
        values = {name: self._values(label, name, shared.get(name), index) for name in defaults}
        follows_rate = np.zeros(len(index), bool)
        if "drift" in values and shared.get("drift") is None:
            follows_rate = np.isnan(self._held("drift")[index])
        values = self._completed(label, values, defaults, index)
        rule = self._rule(make, walks)
        try:
            model = make(**{name: value for name, value in (shared | values).items() if name in fields})
            firm = {name: values[name] for name in arguments if name in values}
            for name, value in firm.items():
                if name in model._arguments:
                    model._arguments[name].check(name, value)
            if not walks:
                model._require_closed_form(rule)
        except InputError as error:
            raise self._located(error, label, index, shared) from None
        rate, maturity = self.column("rate"), _filled(self.column("maturity"), 1.0)
        self._holdings.refuse_firms(maturity <= 0, self._header("maturity"), lambda _: "it must be above 0. Correct it")
        self._holdings.refuse_firms(
            (maturity > FIRST_YEAR) & np.isfinite(maturity),
            self._header("maturity"),
            lambda _: "it must be the years left. Correct it",
        )
        model = model._for_firm(firm.get("asset"))
        return FirmGroup(index, model, firm, rule, rate[index], maturity[index], follows_rate)

    def _values(self, label: str, name: str, shared: Any, index: np.ndarray) -> np.ndarray:
        if shared is not None and (type(shared) not in (int, float) or not np.isfinite(shared)):
            raise InputError(
                f"models.{label}.{name} = {shared!r}: it must be one number. Use a column to vary it by firm."
            )
        if shared is not None:
            self._note_rivals(f"models.{label}.{name}", name, shared, index)
        return self.column(name, shared)[index]

    def _note_rivals(self, key: str, name: str, shared: float, index: np.ndarray) -> None:
        held, fitted = (~np.isnan(values[index]) for values in (self._held(name), self._fitted(name, shared)))
        if name == "drift" and self._calibrated:
            self._inputs.corrections.add("drift before the calibration's")
        if held.all():
            self._inputs.notices.append(f"{key} is not used, as each of its firms has its own in the holdings.")
        elif (fitted & ~held).any():
            firms = counted((fitted & ~held).sum(), "firm, which takes its own", "firms, which take theirs")
            self._inputs.notices.append(
                f"{key} is not used for {firms} from the calibration. "
                "To change it, calibrate again, add a stress, or give it in a column of the holdings."
            )

    def _completed(
        self, label: str, values: dict[str, np.ndarray], defaults: Mapping[str, Any], index: np.ndarray
    ) -> dict[str, np.ndarray]:
        complete = {}
        for name, default in defaults.items():
            column = _filled(values[name], default if isinstance(default, int | float) else None)
            if other := _STAND_INS.get(name):
                column = _filled(column, values[other] if other in values else self.column(other)[index])
            if default is None and name != "drift" and np.isnan(column).all():
                continue
            missing = np.zeros(len(self._fits), bool)
            missing[index] = np.isnan(column)
            self._holdings.refuse_firms(missing, self._header(name), partial(self._lacks, name, label))
            complete[name] = column
        return complete

    def _lacks(self, name: str, label: str, firm: int) -> str:
        firm_name = self._holdings.firms[firm]
        if self._calibrated and firm_name not in self._calibrated.fits.index:
            day = self._calibrated.date
            when = "" if pd.isna(day) else f" on {day:%Y-%m-%d}"
            return (
                f"{firm_name!r} has no PD, and no good fit in the calibration{when}, which has "
                f"{listed(self._calibrated.fits.index.tolist())}. Name it as the market data do, give it a pd, or "
                "delete the row"
            )
        return f"{firm_name!r} has no {name}, which its model needs. Give it in a column, or under [models.{label}]"

    def _rule(self, make: Any, walks: bool) -> str:
        rule = self._scenario.default
        if make._rules == ("native",):
            return "native"
        if rule is not None and rule not in make._rules:
            raise InputError(f"default = {rule!r} has no meaning for {make.__name__}. Use {make._rules[0]!r}.")
        usual = self._calibrated.default if self._calibrated else make._rules[0]
        return rule or ("first_passage" if walks else usual)

    def _located(self, error: InputError, label: str, index: np.ndarray, shared: Mapping[str, Any]) -> InputError:
        """A model's message names a place in an array; users need the row."""
        text = str(error).replace("a default_probability study", 'mode = "structural"')
        if not (found := re.match(r"(\w+)\[(\d+)\]( .*)", text, re.DOTALL)):
            return InputError(f"model {label}: {text}")
        name, firm = found[1], index[int(found[2])]
        if name in shared and np.isnan(self.column(name)[firm]):
            return InputError(f"models.{label}.{name}{found[3]}")
        return InputError(
            f"{self._holdings.table.where(self._holdings.row_of_firm[firm], self._header(name))}: {name}{found[3]}"
        )


def _filled(values: np.ndarray, fallback: Any) -> np.ndarray:
    return values if fallback is None else np.where(np.isnan(values), fallback, values)
