"""The pieces of compiled functions, which become machine code only as part of their callers.

numba would optimise and assemble every function, together with all that it calls, and then do so
again for each caller above it. For the engine, that would be half of the wait for the first step.
"""

import gc
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class _Unassembled(JITCodeLibrary):
    """LLVM's form of a function, to be linked into others as it is."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class QuickCompiler(Compiler):
    """numba's compiler, during which the garbage collector does not search its many objects."""

    def compile_extra(self, function: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _PieceCompiler(QuickCompiler):
    def compile_extra(self, function: Any) -> Any:
        context, flags = self.state.targetctx, self.state.flags
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        self.state.library = _Unassembled(context.codegen(), function.__qualname__)
        # With no machine code, the entry point is only the key under which callers find it.
        result = super().compile_extra(function)._replace(entry_point=object())
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class Piece(CPUDispatcher):
    """A function for compiled code to call. A call from Python compiles a copy of its own."""

    def __init__(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
        super().__init__(function, *arguments, **keywords, pipeline_class=_PieceCompiler)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # Each constant argument would otherwise have a version of its own.
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    @cached_property
    def _whole(self) -> Any:
        return CPUDispatcher(self.py_func, {}, self.targetoptions)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._whole(*arguments, **keywords)


def piece(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator with these options of ``numba.njit``. A piece allocates nothing."""
    options = {"nopython": True, "_nrt": False, "error_model": "numpy"} | options
    return lambda function: Piece(function, {}, options)
