"""Work that is neither a stage nor a pass over one: calls that feed each other, each a task of its own."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from dask.task_spec import Task, TaskRef
from dask.typing import Key


@dataclass(frozen=True, eq=False)
class Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def later(function: Callable[..., Any], *arguments: Any) -> Any:
    """Stands for the call's result, in the arguments of other calls or in lists among them."""
    return Call(function, arguments)


class _Slot(NamedTuple):
    place: int


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    return [_mapped(change, one) for one in value] if type(value) is list else change(value)


def _apply(function: Callable[..., Any], arguments: list[Any], *results: Any) -> Any:
    return function(*_mapped(lambda one: results[one.place] if isinstance(one, _Slot) else one, arguments))


def call_graph(
    name: str, top: Call, head: Callable[[Callable[..., Any]], tuple[Any, ...]], **hints: Any
) -> tuple[dict[Key, Task], Key]:
    """The tasks behind `top`, and its key. `head` gives what a task calls, to which earlier results are appended."""
    group = f"{name}-{uuid.uuid4().hex}"
    graph: dict[Key, Task] = {}
    keys: dict[Call, Key] = {}

    def key_of(call: Call) -> Key:
        needs: dict[Key, int] = {}

        def slot(value: Any) -> Any:
            return _Slot(needs.setdefault(key_of(value), len(needs))) if isinstance(value, Call) else value

        if call not in keys:
            function = partial(_apply, call.function, _mapped(slot, list(call.arguments)))
            key = keys[call] = (group, len(graph))
            graph[key] = Task(key, *head(function), *map(TaskRef, needs), **hints)
        return keys[call]

    return graph, key_of(top)
