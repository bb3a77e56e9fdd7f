"""Decorators for compiled functions, and their cache on disk."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

from llvmlite import binding
from numba import njit, types
from numba.core import cgutils, event
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime there is no reference counting, and no allocation either.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:12]


def inline(function: Function) -> Function:
    """A small function, whose code is put in place of each call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def routine(function: Function) -> Function:
    """A function that only compiled code calls."""
    return register_jitable(forceinline=False, **_OPTIONS)(function)


def shared(function: Function) -> Function:
    """A large routine with many callers, which is compiled on import and called by its name.

    numba would otherwise optimise it again within each caller, which takes minutes in all. Its
    arguments are numbers, named tuples of whole numbers, or `Any` for a row of numbers.
    """
    kinds = [
        _numba_type(hint) for name, hint in get_type_hints(function).items() if name != "return"
    ]
    signature, symbol = types.void(*kinds), f"nojump_{function.__name__}"
    compiled = _cached(function, signature, no_cpython_wrapper=True).overloads[signature.args]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name)
    binding.add_symbol(symbol, address)

    class Template(ConcreteTemplate):
        key, cases, owner = function, (signature,), compiled

    infer_global(function, types.Function(Template))

    @lower_builtin(function, *kinds)
    def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = context.call_conv.get_function_type(types.void, kinds)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        return context.call_conv.call_function(builder, callee, types.void, kinds, arguments)[1]

    return function


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It releases the interpreter's lock."""
    return _cached(function, None, nogil=True)


def _cached(function: Any, signature: Any, **options: Any) -> Any:
    # The cache watches only the function's own file, so its name stands in for the others.
    function.__qualname__ += f"_{_VERSION}"
    try:
        return njit(signature, cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # there is no folder that the cache may write to
        return njit(signature, **_OPTIONS, **options)(function)


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        return types.NamedUniTuple(types.int64, len(hint._fields), hint)
    plain = {int: types.int64, float: types.float64, bool: types.boolean}
    return plain.get(hint, types.float64[::1])


class _Notice(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__qualname__.endswith(_VERSION):
            _announce()

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _announce() -> None:
    message = "nojump_torch is compiling its kernels, which are then kept on disk."
    print(message, file=sys.stderr, flush=True)


event.register("numba:compile", _Notice())
