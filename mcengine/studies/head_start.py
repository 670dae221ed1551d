"""On a first run, idle cores compile the kernels of the later estimators and models while the run starts."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from dask.system import CPU_COUNT

from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.estimators.registry import NAMES, module_of
from mcengine.studies.shared.compilers import Compilers, check_cache, is_kernel

_MOST_PROCESSES = 3
_PATH_SETTINGS = ("default", "sampling", "steps_per_year", "keep_paths")


@contextlib.contextmanager
def head_start(scenario: Mapping[str, Any], executor: Any) -> Iterator[None]:
    """Nothing starts unless a kernel is missing from the cache. A cluster's workers compile side by side anyway."""
    place, request = getattr(executor, "enter_result", None), _request(scenario)
    cores = min(place.threads or CPU_COUNT, CPU_COUNT) if isinstance(place, ThreadExecutor) else 0
    parts = len(request["estimators"]) + len(request["models"])
    count = min(cores - 1, parts - 1, _MOST_PROCESSES)
    if count < 1:
        yield
        return
    from numba.core import event

    from mcengine.kernels.cache import cache_root

    class FirstMiss(event.Listener):
        is_seen = False

        def on_start(self, started: Any) -> None:
            if not self.is_seen and is_kernel(started.data["dispatcher"]):
                self.is_seen = True
                with contextlib.suppress(OSError, TypeError, ValueError):  # the run compiles all that they do not
                    check_cache(cache_root())
                    stack.enter_context(Compilers(count, request, quiet=True))

        def on_end(self, ended: Any) -> None:
            pass

    with contextlib.ExitStack() as stack, event.install_listener("numba:compile", FirstMiss()):
        yield


def _request(scenario: Mapping[str, Any]) -> dict[str, Any]:
    """The last come first, as the run itself begins with the first."""
    by_module = {module_of(name): name for name in _words(scenario.get("estimators")) if name in NAMES}
    models = scenario.get("models") if scenario["study"] in ("default_probability", "estimator_bias") else None
    tables = {label: table for label, table in (models or {}).items() if isinstance(table, Mapping)}
    kinds = dict.fromkeys(table.get("kind", label) for label, table in tables.items())
    settings = {key: scenario[key] for key in _PATH_SETTINGS if scenario.get(key) is not None}
    return {
        "estimators": list(by_module.values())[::-1],
        "models": list(kinds)[::-1],
        "settings": settings | {"keep_paths": min(settings.get("keep_paths", 0), 1)} if "paths" in scenario else None,
    }


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for member in value.items() if isinstance(value, Mapping) else value:
            yield from _words(member)
