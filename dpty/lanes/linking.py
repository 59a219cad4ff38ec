"""Optimises compiled code only once, when all its parts have been linked.

Numba optimises every function and turns it into machine code. It then does both again for each caller, with a copy of
that function linked in. Of a helper that Python never calls, only the outermost copy ever runs, and the work on the
others would make a first run a third longer.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# These methods are private to Numba. If a release lacks one of them, all code is compiled in its usual way.
_REPLACED = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")


class _LoopLibrary(JITCodeLibrary):
    """The LLVM code of a function that Python calls. It is optimised as a whole, and not piece by piece before."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _HelperLibrary(_LoopLibrary):
    """The LLVM code of a helper and of all that it calls, kept as Numba has written it."""

    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        _set_linkage(self._for_callers, "linkonce_odr")  # a caller may get it twice, through two other helpers
        _set_linkage(self._final_module, "available_externally")  # LLVM makes no machine code of these

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


def _set_linkage(module: Any, linkage: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name != "internal":
            function.linkage = linkage


class LoopCompiler(Compiler):
    """Numba's pipeline for a function that Python calls."""

    library_type = _LoopLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if all(hasattr(JITCodeLibrary, name) for name in _REPLACED):
            self.state.library = self.library_type(self.state.targetctx.codegen(), "lanes")
            self.state.library.enable_object_caching()


class HelperCompiler(LoopCompiler):
    """Numba's pipeline for a function that only other compiled code calls."""

    library_type = _HelperLibrary
