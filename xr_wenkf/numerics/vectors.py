"""Helpers for writing Numba intrinsics, and the vector operations that several kernels share.

An intrinsic gets the Type of each argument. It returns a signature, and a function that emits LLVM
instructions on the arguments' Values. It runs only while a kernel is compiled.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numba
from llvmlite import ir

from xr_wenkf.numerics.arrays import Array, Shape
from xr_wenkf.numerics.compiled import inner, intrinsic

_TILE = 8
Type: TypeAlias = Any  # any of Numba's types, whose attributes differ
Value: TypeAlias = ir.Value
Context: TypeAlias = Any  # Numba's typing context, or its target context
Builder: TypeAlias = ir.IRBuilder
Signature: TypeAlias = Any
Values: TypeAlias = Sequence[Value]
Intrinsic: TypeAlias = tuple[Signature, Callable[..., Value | None]]


def unpack(builder: Builder, items: Value) -> list[Value]:
    """For an intrinsic: the items of a tuple."""
    return [builder.extract_value(items, position) for position in range(len(items.type))]


def variable(builder: Builder, initial: Value) -> Value:
    """For an intrinsic: a pointer to a new local variable, which starts as `initial`."""
    with builder.goto_entry_block():  # only those allocated here are moved into registers
        pointer = builder.alloca(initial.type)
    builder.store(initial, pointer)
    return pointer


@contextmanager
def loop(builder: Builder, start: Value, stop: Value, step: int = 1) -> Iterator[Value]:
    """For an intrinsic: repeat what the block emits, for each index of range(start, stop, step)."""
    counter = variable(builder, start)
    test, body, after = (builder.append_basic_block(name) for name in ("test", "body", "after"))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.load(counter)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    builder.store(builder.add(index, index.type(step), flags=["nsw"]), counter)
    builder.branch(test)
    builder.position_at_end(after)


def vector_at(builder: Builder, data: Value, offset: Value, width: int) -> tuple[Value, Type]:
    """For an intrinsic: a pointer to a vector at `offset` in `data`, and the vector's type."""
    vector = ir.VectorType(builder.load(data).type, width)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer()), vector


def vector_of(builder: Builder, value: Value, width: int) -> Value:
    """For an intrinsic: a vector with `value` in every lane."""
    lanes = ir.VectorType(value.type, width)(None)
    lanes = builder.insert_element(lanes, value, ir.IntType(32)(0))
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(ir.IntType(32), width)(None))


@intrinsic
def _transpose(
    typing: Context,
    source: Type,
    start: Type,
    stride: Type,
    target: Type,
    to: Type,
    to_stride: Type,
) -> Intrinsic:
    """Copy a square of `_TILE` rows between flat arrays, transposed by vector shuffles."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        def row(side: int, number: int) -> Value:
            data = context.make_array(signature.args[side])(context, builder, values[side]).data
            step = builder.mul(values[side + 2], values[side + 2].type(number))
            return vector_at(builder, data, builder.add(values[side + 1], step), _TILE)[0]

        half = _TILE // 2
        picks = ir.VectorType(ir.IntType(32), _TILE)
        zipped = [i + side for i in range(_TILE) for side in (0, _TILE)]
        rows = [builder.load(row(0, number), align=4) for number in range(_TILE)]
        for _ in range(_TILE.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], picks(part))
                for i in range(half)
                for part in (zipped[:_TILE], zipped[_TILE:])
            ]
        for number, vector in enumerate(rows):
            builder.store(vector, row(3, number), align=4)

    index = numba.intp
    return numba.void(source, index, index, target, index, index), generate


@inner
def copy_transposed(
    source: Array, start: int, stride: int, target: Array, to: int, to_stride: int, shape: Shape
) -> None:
    """target[to + j * to_stride + i] = source[start + i * stride + j] for (i, j) within `shape`."""
    rows, columns = shape
    whole_rows, whole_columns = rows - rows % _TILE, columns - columns % _TILE
    if rows <= columns:  # follow the long side, which is the one that comes from memory
        for i in range(0, whole_rows, _TILE):
            for j in range(0, whole_columns, _TILE):
                at = to + j * to_stride + i
                _transpose(source, start + i * stride + j, stride, target, at, to_stride)
    else:
        for j in range(0, whole_columns, _TILE):
            for i in range(0, whole_rows, _TILE):
                at = to + j * to_stride + i
                _transpose(source, start + i * stride + j, stride, target, at, to_stride)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[to + j * to_stride + i] = source[start + i * stride + j]
