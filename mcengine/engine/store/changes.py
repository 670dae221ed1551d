"""Whether a scenario may run into a store that another run made, and if not, what differs."""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from mcengine.engine.plan import Study
from mcengine.engine.store.metadata import as_json

KEEP_DRAWS = "keep_draws"
"""The key of any scenario that says whether a finished store keeps its blocks. It changes no result."""
CAPITAL = "capital"
"""The key of a book's capital, which only its reports read."""

_WITHOUT_EFFECT = (KEEP_DRAWS, CAPITAL)
_ABSENT = object()
_MOST_LISTED = 6


def differences(attributes: Mapping[str, Any], study: Study) -> str:
    """The changes that rule out a resume, in words. Raising a count, or moving an input file, is not one."""
    stored, wanted = dict(attributes["scenario"]), as_json(study.scenario)
    if stored.get("study") != wanted.get("study"):
        return _changed("study", stored.get("study"), wanted.get("study"))
    for key in study.extendable:
        if key in stored and key in wanted and wanted[key] > stored[key]:
            stored[key] = wanted[key]
    for key in _WITHOUT_EFFECT:
        stored.pop(key, None)
        wanted.pop(key, None)
    checksums = attributes["input_checksums"]
    inputs = checksums.keys() & study.input_checksums.keys()
    found = list(_walk(stored, wanted, "", inputs))
    found += [f"the contents of {key} differ" for key in sorted(inputs) if checksums[key] != study.input_checksums[key]]
    unlisted = [f"and {len(found) - _MOST_LISTED} more"] if len(found) > _MOST_LISTED else []
    return "; ".join(found[:_MOST_LISTED] + unlisted)


def same_counts(attributes: Mapping[str, Any], study: Study) -> bool:
    return all(attributes["scenario"].get(key) == study.scenario.get(key) for key in study.extendable)


def lowers_count(attributes: Mapping[str, Any], study: Study) -> bool:
    stored = attributes["scenario"]
    return any(key in stored and study.scenario[key] < stored[key] for key in study.extendable)


def identity(study: Study) -> str:
    """Equal for scenarios that may share their blocks."""
    skipped = {*_WITHOUT_EFFECT, *study.extendable}
    kept = {key: value for key, value in as_json(study.scenario).items() if key not in skipped}
    return json.dumps([_without_paths(kept, "", study.input_checksums), as_json(study.input_checksums)], sort_keys=True)


def _without_paths(value: Any, key: str, inputs: Collection[str]) -> Any:
    if isinstance(value, dict):
        return {name: _without_paths(item, f"{key}.{name}".lstrip("."), inputs) for name, item in value.items()}
    return None if isinstance(value, str) and key.removesuffix(".file") in inputs else value


def _walk(stored: Any, wanted: Any, key: str, inputs: Collection[str]) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for name in {**stored, **wanted}:
            inner = f"{key}.{name}" if key else name
            yield from _walk(stored.get(name, _ABSENT), wanted.get(name, _ABSENT), inner, inputs)
        if key and stored.keys() == wanted.keys() and _labelling(stored) != _labelling(wanted):
            yield _changed(f"the order of {key}", _labelling(stored), _labelling(wanted))
    elif stored != wanted:
        is_path = isinstance(stored, str) and isinstance(wanted, str) and key.removesuffix(".file") in inputs
        if not is_path:
            yield _changed(key, stored, wanted)


def _labelling(table: Mapping[str, Any]) -> list[str]:
    """The keys whose order sets the order of labels and dimensions."""
    return [name for name, value in table.items() if isinstance(value, dict | list)]


def _changed(key: str, stored: Any, wanted: Any) -> str:
    was, now = ("not set" if value is _ABSENT else repr(value)[:80] for value in (stored, wanted))
    return f"{key} was {was} and is now {now}"
