"""Calling a policy's compiled rule from inside a kernel, by its address."""

import inspect
import pickle
import pkgutil
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sdlps_gym.compiling.fields import has_fields, layout
from sdlps_gym.compiling.jit import callback, kernel
from sdlps_gym.model.spec import FieldError
from sdlps_gym.packages import is_ours

_POINTER = types.CPointer(types.float64)
_COMPILING = threading.RLock()


class Rule:
    """A function and its machine code. It pickles as the function, and compiles again on load."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._name = function, (function.__module__, function.__qualname__)
        self._compiled: Any = None
        if not is_ours(function):  # A user hears of a mistake at once; ours wait until needed.
            self._compile()

    @property
    def address(self) -> int:
        """Where its machine code is. The first use compiles it, or loads it from the cache."""
        return (self._compiled or self._compile()).address

    def _compile(self) -> Any:
        function, code = self._function, self._function.__code__
        kinds = [function.__annotations__.get(name, Any) for name in code.co_varnames[:3]]
        taken = [numba.from_dtype(layout(k)) if has_fields(k) else _POINTER for k in kinds]
        with _COMPILING:
            if self._compiled is None:  # Another thread may have been first.
                # A user's rule may name things that have no lasting hash, so it is not cached.
                self._compiled = callback(function, taken, cache=is_ours(function))
        return self._compiled

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        module, name = self._name
        if module != "__main__" and getattr(sys.modules.get(module), name, None) is self:
            return pkgutil.resolve_name, (f"{module}:{name}",)
        import cloudpickle

        return _load_rule, (cloudpickle.dumps(self._function),)

    def __deepcopy__(self, memo: Any) -> "Rule":
        return self


def _load_rule(pickled: bytes) -> Rule:
    return Rule(pickle.loads(pickled))


def compile_rule(rule: Callable[[Any, Any, Any], Any]) -> Rule:
    """Compile ``rule(settings, memory, observation) -> level`` for a ``CompiledPolicy``.

    The arguments are pointers to floats: they can be indexed, but have no length and no bounds
    check. One that is annotated with a class of ``compiling.fields`` is a record with those fields
    instead. The rule may write to ``memory`` only.
    """
    if not inspect.isfunction(rule) or rule.__code__.co_argcount != 3:
        raise FieldError("rule", "must be a plain function of (settings, memory, observation)")
    try:
        return Rule(rule)
    except KeyError as error:
        raise FieldError("rule", f"reads the field {error}, which its class lacks") from error
    except numba.NumbaError as error:
        cause = " ".join(str(error).split("\n\n")[0].splitlines()[1:])
        raise FieldError("rule", f"numba cannot compile it: {cause}") from error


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
        levels[i] = call_rule(address, settings, memories[i], observations[i])
