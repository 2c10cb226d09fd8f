"""The pieces of compiled functions, which become machine code only as part of their callers.

numba would optimise and assemble every function, together with all that it calls, and then do so
again for each caller above it. For the engine, that would be half of the wait for the first step.
This leans on numba's internals, so only `choice.py` imports it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from sdlps_gym.compiling.public import AddCache, Function, Options
from sdlps_gym.garbage import no_collections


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
        with no_collections():
            return super().compile_extra(function)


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

    def __init__(self, function: Function, *arguments: Any, **keywords: Any) -> None:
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


def make_entry_point(function: Function, options: Options, add_cache: AddCache) -> Any:
    """A function for Python to call."""
    compiled = numba.njit(**options, no_cfunc_wrapper=True, pipeline_class=QuickCompiler)(function)
    add_cache(compiled, function, options)
    return compiled


def make_piece(function: Function, options: Options) -> Any:
    """A function for compiled code to call."""
    return Piece(function, {}, {"nopython": True} | options)


def make_callback(function: Function, types: Sequence[Any], options: Options, add: AddCache) -> Any:
    """A C function of these types that returns an integer, compiled at once."""
    compiled = CFunc(function, (tuple(types), numba.int64), {}, options, QuickCompiler)
    add(compiled, function, options)
    compiled.compile()
    return compiled


def pick_version(compiled: Any, arguments: Sequence[Any]) -> Function:
    """The machine code for these arguments' types. It takes any others for the same."""
    return compiled.compile(tuple(map(numba.typeof, arguments)))
