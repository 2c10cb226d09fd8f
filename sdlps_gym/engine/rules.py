"""Calling a policy's compiled rule from inside a kernel, by its address."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sdlps_gym.engine.jit import cached, kernel


def compile_rule(rule: Callable[[Any, Any, Any], Any]) -> Any:
    """Compile ``rule(settings, memory, observation) -> level`` for a ``CompiledPolicy``.

    The arguments are pointers to floats: they can be indexed, but have no length and no bounds
    check. The rule may write to ``memory`` only.
    """
    signature = types.int64(*[types.CPointer(types.float64)] * 3)
    return cached(partial(numba.cfunc, signature, error_model="numpy"), rule)


@intrinsic
def call_rule(typing: Any, address: Any, settings: Any, memory: Any, observation: Any) -> Any:
    """Call the rule at ``address``. An address, unlike a function, leaves its caller cacheable."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return types.int64(address, settings, memory, observation), generate


@kernel
def apply_rule(address: int, settings: Any, memories: Any, observations: Any, levels: Any) -> None:
    """Call the rule on each row."""
    for i in range(len(levels)):
        levels[i] = call_rule(address, settings, memories[i], observations[i])  # type: ignore
