"""The matrix of rating transitions."""

import numpy as np
import pandas as pd

from mcengine.errors import InputError, suggest
from mcengine.portfolio.losses.tiles import DEFAULT
from mcengine.portfolio.migration import Transitions
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.grades import DEFAULTS, WITHDRAWN, nearest, place_of, rank
from mcengine.studies.portfolio.inputs.holdings import Holdings
from mcengine.studies.portfolio.scenario import Scenario
from mcengine.tables.contents import quoted
from mcengine.tables.firms import place_of_label, same_label
from mcengine.tables.matrices import is_numbered
from mcengine.tables.names import stem
from mcengine.tables.wording import counted

MAX_RATINGS = 100
_ROW_TOLERANCE = 0.011
_LEAST_RATED = 0.2
"""A row that sums to less has lost a number, and not just its withdrawn ratings."""
_TALLIES = ("total", "sum", "rowsum", "rowtotal", "grandtotal", "count", "issuers", "issuercount", "obligors")
_AGENCY_SCALE = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]


def read_transitions(scenario: Scenario, holdings: Holdings, inputs: Inputs) -> Transitions | None:
    """Rows that the matrix lacks are NaN."""
    if scenario.rating_pds is not None:
        if scenario.transitions is not None:
            raise InputError("rating_pds and transitions are both given, and each sets the ratings' PDs. Give one.")
        pds = np.array([1.0, *scenario.rating_pds.values()])
        matrix = np.diag(1 - pds)
        matrix[:, DEFAULT] = pds
        return Transitions(("default", *scenario.rating_pds), matrix)
    if scenario.transitions is None:
        return None
    frame, name = inputs.matrix(scenario.transitions, "transitions")
    frame = frame.loc[~frame.index.map(stem).isin(_TALLIES), ~frame.columns.map(stem).isin(_TALLIES)]
    if not 2 <= len(frame.columns) <= MAX_RATINGS:
        raise InputError(
            f"{name} has {counted(len(frame.columns), 'column')} of ratings. Give from 2 to {MAX_RATINGS}."
        )
    if is_numbered(frame.index) and is_numbered(frame.columns) and not set(frame.index) <= set(frame.columns):
        frame = frame.rename(index=dict(zip(frame.index, frame.columns, strict=False)))  # R writes 1 beside V1
    names = scenario.ratings or _assumed_names(frame, holdings, inputs, name)
    frame = _normalised(_named(frame, names, name), name, inputs, scenario.spread_not_rated)
    ratings = _from_default_up(list(frame.columns), names is None)
    matrix = np.full((len(ratings), len(ratings)), np.nan)
    matrix[DEFAULT] = np.eye(len(ratings))[DEFAULT]
    for label, row in zip(frame.index, frame[ratings].to_numpy(), strict=True):
        if (state := DEFAULT if _is_default(label, ratings) else place_of(label, ratings)) < 0:
            raise InputError(f"{name}, row {label!r}: no column has that rating. {suggest(label, ratings)}")
        if state == DEFAULT and row[DEFAULT] < 1 - _ROW_TOLERANCE:
            raise InputError(
                f"{name}, row {label!r}: it is taken for default, yet only {row[DEFAULT]:g} of it stays there. "
                'Add a last column "D" with the probabilities of default, and make its row absorbing.'
            )
        matrix[state] = matrix[DEFAULT] if state == DEFAULT else row
    pds = matrix[1:, DEFAULT][~np.isnan(matrix[1:, DEFAULT])]
    if scenario.mode == "migration" and len(pds) and pds[-1] > pds[0]:
        inputs.notices.append(
            f"{name}: the ratings are taken to run from {ratings[-1]!r}, the best, to {ratings[1]!r}, yet PDs fall "
            "that way. If that is wrong, list them from the best to default under ratings."
        )
    if table := inputs.tables.get("transitions"):
        table.notes.append(f"ratings from {ratings[-1]!r} to {ratings[1]!r}, and {ratings[DEFAULT]!r} as default")
    return Transitions(tuple(ratings), matrix)


def _is_default(label: str, ratings: list[str]) -> bool:
    return same_label(label) in DEFAULTS and same_label(ratings[DEFAULT]) in DEFAULTS and label not in ratings


def _from_default_up(labels: list[str], may_sort: bool) -> list[str]:
    """The agencies' ratings have an order of their own, whatever a pivot table made of it."""
    named = [label for label in labels if same_label(label) in DEFAULTS]
    default = named[-1] if named else labels[-1]
    alive = [label for label in labels if label != default]
    ranks = list(filter(None, map(rank, alive)))
    if may_sort and len(ranks) == len(alive):
        return [default, *(label for _, label in sorted(zip(ranks, alive, strict=True), reverse=True))]
    return [default, *(alive if default == labels[0] else alive[::-1])]


def _assumed_names(frame: pd.DataFrame, holdings: Holdings, inputs: Inputs, name: str) -> list[str] | None:
    if not is_numbered(frame.columns):
        return None
    header = holdings.find("rating")
    held = holdings.table.spellings(header)[1] if header else ()
    if len(frame.columns) == len(_AGENCY_SCALE) and any(nearest(rating, _AGENCY_SCALE) >= 0 for rating in held):
        inputs.notices.append(
            f"{name} names no ratings, so they are taken as {', '.join(_AGENCY_SCALE)}. Set ratings to say so."
        )
        return _AGENCY_SCALE
    if not set(frame.index) <= set(frame.columns):
        names = [*frame.index, "D", "NR"] if len(frame) < len(frame.columns) else list(frame.index)
        raise InputError(
            f"{name} has no labels above its columns. Add a header, or name them in their order: "
            f"ratings = [{', '.join(map(quoted, list(dict.fromkeys(names))[: len(frame.columns)]))}]."
        )
    return None


def _named(frame: pd.DataFrame, names: list[str] | None, name: str) -> pd.DataFrame:
    """Names that the matrix has already give their order. Others replace its labels."""
    places = [place_of_label(label, list(frame.columns)) for label in names or ()]
    if places and min(places) >= 0 and not frame.columns.has_duplicates:
        frame = frame.iloc[:, [*(place for place in range(len(frame.columns)) if place not in places), *places]]
    elif names is not None:
        if len(names) != len(frame.columns):
            raise InputError(
                f"ratings has {counted(len(names), 'name')}, and {name} {len(frame.columns)} columns. Give one each."
            )
        places = [place_of(label, list(frame.columns)) for label in frame.index]
        rows = [names[place] if place >= 0 else label for place, label in zip(places, frame.index, strict=True)]
        frame = pd.DataFrame(frame.to_numpy(), rows, names)
    for labels in (frame.index, frame.columns):
        if labels.has_duplicates:
            raise InputError(f"{name} has the rating {labels[labels.duplicated()][0]!r} twice. Give one matrix alone.")
    return frame


def _normalised(frame: pd.DataFrame, name: str, inputs: Inputs, spreads: bool | None) -> pd.DataFrame:
    """Rows are rescaled to sum to 1, which also takes care of percent, rounding and withdrawn ratings."""
    frame = frame.fillna(0.0)
    whole = 100 if frame.sum(axis=1).median() > 10 else 1
    down, across = (abs(frame.sum(axis=axis) / whole - 1) <= _ROW_TOLERANCE for axis in (0, 1))
    if down.all() and not across.all():
        inputs.notices.append(
            f"{name}: its columns sum to {whole} and its rows do not, so moves are read from columns."
        )
        frame = frame.T
    for label, row in frame.iterrows():
        if row.min() < 0:
            raise InputError(f"{name}, row {label!r}, column {row.idxmin()!r} is {row.min():g}: it cannot be negative.")
    withdrawn = [label for label in frame.columns if same_label(label) in WITHDRAWN]
    _check_sums(frame, whole, name, inputs, spreads, may_spread=not withdrawn)
    if withdrawn:
        inputs.notices.append(f"{name}: withdrawn ratings ({withdrawn[0]}) are spread over the others in proportion.")
    frame = frame.drop(columns=withdrawn).drop(index=withdrawn, errors="ignore")
    frame = frame[frame.any(axis=1)]
    return frame.div(frame.sum(axis=1), axis=0)


def _check_sums(
    frame: pd.DataFrame, whole: int, name: str, inputs: Inputs, spreads: bool | None, may_spread: bool
) -> None:
    final = [label == frame.columns[-1] or same_label(label) in (*DEFAULTS, *WITHDRAWN) for label in frame.index]
    sums = frame[frame.any(axis=1) | ~np.array(final)].sum(axis=1) / whole
    wrong = sums[abs(sums - 1) > _ROW_TOLERANCE]
    hopeless = wrong[~wrong.between(_LEAST_RATED, 1)] if may_spread else wrong
    if len(hopeless) or (len(wrong) and not spreads):
        label = (hopeless if len(hopeless) else wrong).index[0]
        fix = "" if len(hopeless) else "; or if withdrawn ratings make up the rest, set spread_not_rated = true"
        raise InputError(
            f"{name}, row {label!r} sums to {sums[label] * whole:.6g}, and each row must sum to {whole}, to within "
            f"1%. Correct it{fix}."
        )
    if len(wrong) and not any(same_label(label) in DEFAULTS for label in frame.columns):
        inputs.notices.append(
            f"{name}: its last column, {frame.columns[-1]!r}, is taken for default. If defaults make up the rest of "
            'the rows, add them as a column "D".'
        )
    if len(wrong) and (table := inputs.tables.get("transitions")):
        table.notes.append(f"rows fall short by up to {1 - wrong.min():.1%}, which is spread as not rated")
    if spreads and not len(wrong):
        inputs.notices.append(f"spread_not_rated is not used, as the rows of {name} sum to {whole}.")
