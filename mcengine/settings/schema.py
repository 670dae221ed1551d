"""The parts that every scenario schema is made of, and plain words for what fails them."""

import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WrapValidator

from mcengine.errors import InputError, suggest

T = TypeVar("T")
S = TypeVar("S", bound="Section")


class Section(BaseModel):
    """A table of a scenario. It refuses unknown keys, NaN, and text or booleans in place of numbers."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


def _whole(value: Any) -> Any:
    """TOML reads 1e6 as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _distinct(values: list[Any]) -> list[Any]:
    if not values:
        raise ValueError("a list cannot be empty. Give one value or more")
    seen = set()
    for value in values:
        if repr(value) in seen:
            raise ValueError(f"{value!r} is listed twice. Give each value once")
        seen.add(repr(value))
    return values


def _one_or_list(value: Any, validate: Any) -> Any:
    return _distinct(validate(value)) if isinstance(value, list) else validate([value])[0]


def _as_list(value: Any, validate: Any) -> Any:
    return _distinct(validate(value if isinstance(value, list) else [value]))


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**64)]
BlockScale = Annotated[
    Literal[1, 2, 4, 8, 16, 32, 64, 128], Field(description="Makes blocks this many times longer, for large clusters.")
]
KeepDraws = Annotated[bool, Field(description="Whether a finished store keeps its blocks beside its summary.")]

if typing.TYPE_CHECKING:
    Sweep = Annotated[T | list[T], ...]
    Listed = list[T]
else:
    Sweep = Annotated[list[T], WrapValidator(_one_or_list)]
    """One value, which stays one value; or a list of distinct values, which becomes a dimension."""
    Listed = Annotated[list[T], WrapValidator(_as_list)]
    """A list of distinct values. One value stands for a list of one."""


def plain(value: Any) -> Any:
    """A scenario from Python in TOML's terms: tuples, ranges and arrays become lists, and NumPy scalars numbers."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.astype("datetime64[D]").tolist() if value.dtype.kind == "M" else value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value


def parse(schema: type[S], values: Any, where: str = "") -> S:
    """Check `values`, found under the dotted key `where`, and raise one `InputError` for the first fault."""
    try:
        return schema.model_validate(values)
    except ValidationError as failure:
        # A mistyped key also leaves the right one missing; the typo is the cause.
        faults = sorted(failure.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_explain(schema, values, faults[0], where)) from None


def resolved(section: Section) -> dict[str, Any]:
    """A checked section as JSON values, defaults filled in."""
    return _without_none(section.model_dump(mode="json", warnings=False, serialize_as_any=True))


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return value


def _explain(schema: type[Section], values: Any, fault: Any, where: str) -> str:
    place = _written_place(values, fault["loc"], keep_last=fault["type"] == "missing")
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)
    key = (where + key).lstrip(".") or "The scenario"
    if fault["type"] == "extra_forbidden":
        return f"Unknown key {key}. {_fix_for_key(schema, place)}"
    if fault["type"] == "missing":
        return f"{key} is missing, and has no default. Add it to the scenario."
    rule = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must").rstrip(".")
    if isinstance(bound := next(iter(fault.get("ctx", {}).values()), None), int) and abs(bound) > 2**53:
        rule = f"{rule.rpartition(' ')[0]} {bound}"  # pydantic rounds a bound to a float
    if fault["type"] in ("model_type", "dict_type"):
        rule = "it must be a table of keys and values"
    elif isinstance(fault["input"], str) and fault["type"] in ("float_type", "int_type"):
        rule += ", written without quotes or units"
    if not rule.endswith("?"):
        rule += "."
    if fault["type"] == "value_error" and isinstance(fault["input"], Mapping):
        return f"{key}: {rule}"
    return f"{key} = {_shortened(fault['input'])}: {rule}"


def _written_place(values: Any, location: Sequence[Any], keep_last: bool) -> list[Any]:
    """pydantic's location, less the union tags and list positions that the user did not write."""
    place = []
    for part in location:
        in_list = isinstance(values, list) and isinstance(part, int) and part < len(values)
        if in_list or (isinstance(values, Mapping) and part in values):
            place.append(part)
            values = values[part]
    return [*place, location[-1]] if keep_last else place


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections(argument)


def _fix_for_key(schema: type[BaseModel], place: Sequence[Any]) -> str:
    section = schema
    for part in place[:-1]:
        if part in section.model_fields:
            section = next(_sections(section.model_fields[part].annotation), section)
    key = place[-1]
    if section is not schema and key in schema.model_fields:
        return f"{key} belongs at the top of the scenario, before the first [table]."
    for name, field in schema.model_fields.items():
        if any(inner is not section and key in inner.model_fields for inner in _sections(field.annotation)):
            return f"{key} belongs under [{name}]."
    return suggest(key, section.model_fields)


def _shortened(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
