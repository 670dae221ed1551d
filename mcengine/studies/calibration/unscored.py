"""The defaulters that a score leaves out, and why. Leaving out the hard ones would flatter it."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import xarray as xr

from mcengine.estimators.status import Status, failed
from mcengine.scoring.outcomes import Outcome
from mcengine.studies.calibration.forecasts import Rows
from mcengine.tables.defaults import DefaultDays
from mcengine.tables.wording import counted, listed

_MOST_NAMED = 100
_IN_HORIZON = "within the horizon before its default"
_BY_STATUS = {
    Status.MISSING_EQUITY: f"no equity {_IN_HORIZON}",
    Status.TOO_FEW_OBSERVATIONS: "too few observations for a fit",
    Status.MISSING_DEBT: "no debt",
    Status.MISSING_RATE: "no rate",
}


class Defaulters:
    """Every firm in the list of defaults. Undated rows have no list, and their outcomes tell."""

    def __init__(self, rows: Rows, outcome: np.ndarray, listing: DefaultDays | None, until: np.datetime64) -> None:
        self._rows, self._listing, self._until = rows, listing, until
        self._warned = np.flatnonzero(outcome == Outcome.DEFAULTED)
        """The rows that should have warned of a default."""
        self._firms = np.flatnonzero(~np.isnat(listing.days)) if listing else np.unique(rows.firm[self._warned])
        self._strangers = listing.strangers if listing else []
        names = [str(rows.firms[firm]) for firm in self._firms.tolist()]
        self.names: np.ndarray = np.array(names + self._strangers, object)

    def _have(self, values: np.ndarray) -> np.ndarray:
        """Which defaulters have a value within the horizon before their default."""
        firms = self._rows.firm[self._warned[~np.isnan(values[self._warned])]]
        return np.append(np.isin(self._firms, firms), np.zeros(len(self._strangers), bool))

    def reasons(self, estimator: int) -> np.ndarray:
        """Why each has no score, or "" if it has one."""
        rows = self._rows
        stranger = "not in the equity table" if rows.is_whole_calibration else "name not among those scored"
        reasons = np.array([""] * len(self._firms) + [stranger] * len(self._strangers), object)
        lost = np.flatnonzero(~self._have(rows.pd[estimator])[: len(self._firms)])
        own = defaultdict(list)
        for row in self._warned[np.isin(rows.firm[self._warned], self._firms[lost])]:
            own[rows.firm[row]].append(row)
        for place, firm in zip(lost, self._firms[lost], strict=True):
            reasons[place] = self._why_unfitted(estimator, own[firm]) if firm in own else self._why_no_row(firm)
        return reasons

    def _why_no_row(self, firm: int) -> str:
        assert self._listing is not None and self._rows.day is not None
        day = self._listing.days[firm]
        if day > self._until:
            return "defaulted after observed_until"
        return "defaulted by the first date of the fits" if day <= self._rows.first_day else f"no fit {_IN_HORIZON}"

    def _why_unfitted(self, estimator: int, own: list[int]) -> str:
        """The last failure tells most, but for the want of equity once the firm has stopped trading."""
        status = np.zeros(0, int) if self._rows.status is None else self._rows.status[estimator, own]
        status = status[failed(status)]
        if not status.size:
            return "no PD" if self._rows.day is None else f"no PD {_IN_HORIZON}"
        last = Status(np.append(Status.MISSING_EQUITY, status[status != Status.MISSING_EQUITY])[-1])
        return _BY_STATUS.get(last, f"no fit ({last.name.lower()})")

    def further_reasons(self, reasons: np.ndarray, values: np.ndarray, why: str) -> np.ndarray:
        """The reasons of a score that also needs `values`."""
        return np.where(self._have(values), "", np.where(reasons == "", why, reasons)).astype(object)


def in_words(reasons: xr.DataArray) -> str:
    """Such as "3 of 4 defaulters (no debt: Birch, Cedar; not in the equity table: Ginkgo)", or "" for none."""
    lost = reasons.to_series()[reasons.values != ""]
    groups = [f"{why}: {listed(list(firms.index), _MOST_NAMED)}" for why, firms in lost.groupby(lost, sort=False)]
    return f"{len(lost):,} of {counted(reasons.size, 'defaulter')} ({'; '.join(groups)})" if groups else ""


def unscored_warnings(scores: xr.Dataset) -> Iterator[str]:
    """Estimators that leave out the same firms share a warning."""
    sharing = defaultdict(list)
    for label in scores.estimator.values:
        sharing[in_words(scores.unscored_reason.sel(estimator=label))].append(label)
    for words, labels in sharing.items():
        if words:
            whose = f" of {listed(labels, 20)}" if labels != [""] else ""
            yield f"The scores{whose} leave out {words}. That may flatter them; unscored_reason lists every firm."
    if "baseline_unscored_reason" in scores:
        reasons = scores.baseline_unscored_reason
        if words := in_words(reasons.where((scores.unscored_reason == "").any("estimator"), "")):
            yield f"The baseline, equity over debt, also leaves out {words}."
