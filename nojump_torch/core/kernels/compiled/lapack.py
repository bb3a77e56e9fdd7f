"""Calls from compiled code to SciPy's BLAS and LAPACK, for one large matrix at a time."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


def _routine(library: str, name: str, kinds: str) -> Any:
    """routine(parts, arguments), in its real or complex form. It gives LAPACK's `info`.

    `kinds` has a letter for each argument: c a character, i a whole number, x a real scalar, and
    p an address. A last o adds the output `info`.
    """
    # Calling by name, and not by address, is what lets numba cache the caller.
    symbols = [f"nojump_{prefix}{name}" for prefix in "dz"]
    for symbol in symbols:
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", symbol[7:])
        binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, pointer = ir.IntType(32), cgutils.voidptr_t
        info, pointers = cgutils.alloca_once_value(builder, word(0)), []
        given: Any = cgutils.unpack_tuple(builder, values[1])
        for kind, value in zip(kinds, [*given, info], strict=False):
            if kind == "p":
                pointers.append(builder.inttoptr(value, pointer))
                continue
            if kind == "x":
                value = cgutils.pack_array(builder, [value, value.type(0)])
            elif kind != "o":
                value = builder.trunc(value, word if kind == "i" else ir.IntType(8))
            cell = info if kind == "o" else cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(cell, pointer))
        function = ir.FunctionType(ir.VoidType(), [pointer] * len(kinds))
        real, other = (cgutils.get_or_insert_function(builder.module, function, s) for s in symbols)
        is_real = builder.icmp_signed("==", values[0], values[0].type(1))
        with builder.if_else(is_real) as branches:
            for branch, callee in zip(branches, (real, other), strict=True):
                with branch:
                    builder.call(callee, pointers)
        return builder.sext(builder.load(info), ir.IntType(64))

    return intrinsic(lambda _, parts, arguments: (types.int64(types.int64, arguments), generate))


gemm = _routine("blas", "gemm", "cciiixpipixpi")
trsm = _routine("blas", "trsm", "cccciixpipi")
potrf = _routine("lapack", "potrf", "cipio")
potri = _routine("lapack", "potri", "cipio")
gesv = _routine("lapack", "gesv", "iipippio")

PLAIN, ADJOINT, LEFT, UPPER = map(ord, "NCLU")
