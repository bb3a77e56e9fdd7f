"""Vectors of complex numbers in the processor's registers, with one batch member in each lane.

numba's own vectoriser does not reach this, so the operations are written in LLVM's instructions.
LLVM splits the vectors on processors with narrower registers. In memory a vector is its real
parts followed by its imaginary parts, or the real parts alone.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_REAL = ir.VectorType(_DOUBLE, LANES)
_COMPLEX = ir.LiteralStructType([_REAL, _REAL])
_ZERO = ir.Constant(_REAL, [0.0] * LANES)
_FUSE = ("contract",)

Pair = tuple[Any, Any]


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("ComplexLanes")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _COMPLEX)


_vector, _int, _float = _VectorType(), types.int64, types.float64


def _instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes emit(builder, *values) callable from compiled code. Vectors come and go as pairs."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = [
                (builder.extract_value(x, 0), builder.extract_value(x, 1)) if kind is _vector else x
                for x, kind in zip(packed, arguments, strict=True)
            ]
            value = emit(builder, *values)
            return cgutils.make_anonymous_struct(builder, value) if result is _vector else value

        # numba reads the number of arguments from the typing function's own signature.
        typing: list[Any] = [
            lambda _, a: (result(*arguments), generate),
            lambda _, a, b: (result(*arguments), generate),
            lambda _, a, b, c: (result(*arguments), generate),
        ]
        return intrinsic(typing[len(arguments) - 1])

    return define


def _splat(b: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, LANES)
    first = b.insert_element(ir.Constant(kind, None), value, ir.IntType(32)(0))
    return b.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _pointer(b: Any, address: Any, part: int = 0) -> Any:
    return b.inttoptr(b.add(address, _INDEX(8 * LANES * part)), _REAL.as_pointer())


def _load(b: Any, address: Any, part: int) -> Any:
    return b.load(_pointer(b, address, part), align=8, typ=_REAL)


def _multiply_add(b: Any, total: Any, x: Any, y: Any, sign: int = 1) -> Any:
    return (b.fadd if sign > 0 else b.fsub)(total, b.fmul(x, y, flags=_FUSE), flags=_FUSE)


def _flip(b: Any, x: Any, flag: Any) -> Any:
    """−x where the flag is 1. On the sign bit, this keeps the multipliers free."""
    mask = _splat(b, b.shl(flag, _INDEX(63)))
    return b.bitcast(b.xor(b.bitcast(x, mask.type), mask), _REAL)


@_instruction(_float, _int)
def read(b: Any, address: Any) -> Any:
    """One number from memory."""
    return b.load(b.inttoptr(address, _DOUBLE.as_pointer()), typ=_DOUBLE)


@_instruction(types.void, _int, _float)
def write(b: Any, address: Any, value: Any) -> None:
    b.store(value, b.inttoptr(address, _DOUBLE.as_pointer()))


@_instruction(_vector, _int, _int)
def load(b: Any, address: Any, parts: Any) -> Pair:
    """A vector from memory. It may read, and ignore, the bytes after a real one."""
    is_complex = b.icmp_signed("==", parts, _INDEX(2))
    return _load(b, address, 0), b.select(is_complex, _load(b, address, 1), _ZERO)


@_instruction(types.void, _int, _int, _vector)
def store(b: Any, address: Any, parts: Any, z: Pair) -> None:
    b.store(z[0], _pointer(b, address), align=8)
    with b.if_then(b.icmp_signed("==", parts, _INDEX(2))):
        b.store(z[1], _pointer(b, address, 1), align=8)


@_instruction(_vector, _float)
def constant(b: Any, x: Any) -> Pair:
    return _splat(b, x), _ZERO


@_instruction(_vector, _float, _float)
def splat(b: Any, real: Any, imaginary: Any) -> Pair:
    return _splat(b, real), _splat(b, imaginary)


@_instruction(_vector, _vector, _int)
def conjugate_if(b: Any, z: Pair, flag: Any) -> Pair:
    return z[0], _flip(b, z[1], flag)


@_instruction(_vector, _vector, _float)
def scaled(b: Any, z: Pair, x: Any) -> Pair:
    return b.fmul(z[0], _splat(b, x), flags=_FUSE), b.fmul(z[1], _splat(b, x), flags=_FUSE)


@_instruction(_vector, _vector)
def abs_squared(b: Any, z: Pair) -> Pair:
    return _multiply_add(b, b.fmul(z[0], z[0]), z[1], z[1]), _ZERO


@_instruction(_vector, _vector)
def reciprocal(b: Any, z: Pair) -> Pair:
    scale = b.fdiv(_splat(b, _DOUBLE(1)), _multiply_add(b, b.fmul(z[0], z[0]), z[1], z[1]))
    return b.fmul(z[0], scale), b.fneg(b.fmul(z[1], scale))


@_instruction(_float, _vector, _int)
def real_in_lane(b: Any, z: Pair, lane: Any) -> Any:
    return b.extract_element(z[0], lane)


def _define_operator(symbol: Any, emit: Callable[[Any, Pair, Pair], Pair]) -> None:
    apply = _instruction(_vector, _vector, _vector)(emit)

    @overload(symbol, inline="always")
    def _(x, y):  # type: ignore[no-untyped-def]  # numba compares it with the lambda's signature
        return (lambda x, y: apply(x, y)) if x == y == _vector else None


_define_operator(operator.add, lambda b, x, y: _each(b.fadd, x, y))
_define_operator(operator.sub, lambda b, x, y: _each(b.fsub, x, y))
_define_operator(
    operator.mul,
    lambda b, x, y: (
        _multiply_add(b, b.fmul(x[0], y[0]), x[1], y[1], -1),
        _multiply_add(b, b.fmul(x[0], y[1]), x[1], y[0]),
    ),
)


def _each(instruction: Any, x: Pair, y: Pair) -> Pair:
    return instruction(x[0], y[0], flags=_FUSE), instruction(x[1], y[1], flags=_FUSE)


@_instruction(_int, _int)
def swap_denormal_mode(b: Any, mode: Any) -> Any:
    """Set this thread's floating-point mode, or for −1 flush denormals. Gives the mode before.

    Denormals are very slow on some x86 processors. Elsewhere this does nothing.
    """
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return mode
    word = ir.IntType(32)
    cell, kind = cgutils.alloca_once(b, word), ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    get, put = (
        cgutils.get_or_insert_function(b.module, kind, f"llvm.x86.sse.{name}mxcsr")
        for name in ("st", "ld")
    )
    b.call(get, [b.bitcast(cell, cgutils.voidptr_t)])
    before = b.load(cell)
    flushing = b.or_(before, word(0x8040))
    b.store(b.select(b.icmp_signed("<", mode, _INDEX(0)), flushing, b.trunc(mode, word)), cell)
    b.call(put, [b.bitcast(cell, cgutils.voidptr_t)])
    return b.zext(before, _INDEX)


TILE_ROWS, TILE_COLUMNS = (4, 2, 1), (2, 1)


@_instruction(types.void, types.UniTuple(_int, 16), _float)
def multiply_tile(b: Any, packed: Any, alpha: Any) -> None:
    """out = base + alpha · left · right for a small tile, whose sums stay in registers.

    The tuple has the tile's rows and columns, the parts of a number, and the length of the sums.
    Then come the address, the two strides and a fourth number for out, left and right in turn.
    For out that is the address of base, or 0. For the others it says whether to conjugate.
    """
    rows, columns, parts, length, *rest = cgutils.unpack_tuple(b, packed)
    shape = b.add(b.mul(b.add(b.mul(rows, _INDEX(4)), columns), _INDEX(4)), parts)
    end = b.append_basic_block()
    switch = b.switch(shape, end)
    for height in TILE_ROWS:
        for width in TILE_COLUMNS:
            for count in (1, 2):
                switch.add_case(
                    _INDEX((height * 4 + width) * 4 + count), case := b.append_basic_block()
                )
                b.position_at_end(case)
                _emit_tile(b, (height, width, count), length, alpha, rest[:4], rest[4:8], rest[8:])
                b.branch(end)
    b.position_at_end(end)


def _emit_tile(
    b: Any, shape: tuple[int, int, int], length: Any, alpha: Any, out: Any, left: Any, right: Any
) -> None:
    height, width, parts = shape

    def at(matrix: Any, i: Any, j: Any, address: Any = None) -> Any:
        i, j = (_INDEX(x) if isinstance(x, int) else x for x in (i, j))
        return b.add(address or matrix[0], b.add(b.mul(i, matrix[1]), b.mul(j, matrix[2])))

    cells = [(i, j, part) for i in range(height) for j in range(width) for part in range(parts)]
    sums = {cell: cgutils.alloca_once(b, _REAL) for cell in cells}
    for total in sums.values():
        b.store(_ZERO, total)
    # conj(x) y is conj(x conj(y)), so only the right factor is conjugated inside the loop.
    flag = b.xor(left[3], right[3])
    with cgutils.for_range(b, length) as loop:
        ys = [[_load(b, at(right, loop.index, j), p) for p in range(parts)] for j in range(width)]
        ys = [y if parts == 1 else [y[0], _flip(b, y[1], flag)] for y in ys]
        for i in range(height):
            x = [_load(b, at(left, i, loop.index), part) for part in range(parts)]
            for j, y in enumerate(ys):
                for p in range(parts):
                    for q in range(parts):
                        total = sums[i, j, p ^ q]
                        b.store(_multiply_add(b, b.load(total), x[p], y[q], 1 - 2 * p * q), total)

    has_base = b.icmp_signed("!=", out[3], _INDEX(0))
    base = b.select(has_base, out[3], out[0])
    for i, j, part in cells:
        total = b.load(sums[i, j, part])
        before = b.select(has_base, _load(b, at(out, i, j, base), part), _ZERO)
        value = _multiply_add(
            b, before, _flip(b, total, left[3]) if part else total, _splat(b, alpha)
        )
        b.store(value, _pointer(b, at(out, i, j), part), align=8)
