"""A kernel runs the same machine code whether it was just compiled or came from the cache.

numba links a weak copy of each routine into its caller, and optimises it again there, which may fuse other multiplies
and adds. A process that has just compiled the routine calls the original, and one that loads the cache calls the copy.
Here the copy is private to its caller, so both call it.
"""

import contextlib
from typing import Any

from llvmlite.binding import Linkage

_OURS = "_ZN8mcengine"

PIPELINE: dict[str, Any] = {}
"""An option of `numba.njit`. It is empty if numba's internals have changed, and last bits may then differ."""


def _keep_copies_private(library: Any) -> None:
    optimise = library._optimize_final_module

    def optimise_and_hide() -> None:
        optimise()
        for function in library._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith(_OURS):
                function.linkage = Linkage.internal

    library._optimize_final_module = optimise_and_hide


with contextlib.suppress(ImportError):
    from numba.core.compiler import Compiler

    class _Compiler(Compiler):
        def compile_extra(self, function: Any) -> Any:
            with contextlib.suppress(AttributeError, TypeError):
                library = self.state.targetctx.codegen().create_library(function.__qualname__)
                library.enable_object_caching()
                if self.state.library is None and hasattr(library, "_final_module"):
                    _keep_copies_private(library)
                    self.state.library = library
            return super().compile_extra(function)

    PIPELINE["pipeline_class"] = _Compiler
