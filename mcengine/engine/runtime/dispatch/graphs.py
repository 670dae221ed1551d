"""Handing a graph to a scheduler."""

import warnings
from collections.abc import Mapping
from typing import Any

from dask.task_spec import Task
from dask.tokenize import normalize_token
from dask.typing import Key
from distributed import Client


class _NewGraph(dict[Key, Task]):
    """Its keys are new, so one names it. Dask would hash all its contents, at 20 ms for each MB of inputs."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a scheduler may lack mcengine


normalize_token.register(_NewGraph, lambda graph: next(iter(graph)))


def submit_graph(client: Client, graph: Mapping[Key, Task], keys: Any, **options: Any) -> Any:
    """The futures of `keys`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.get(_NewGraph(graph), keys, sync=False, **options)
