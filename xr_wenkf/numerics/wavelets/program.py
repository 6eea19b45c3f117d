"""The compiled inner loop of every transform, smoother and interpolation.

A program is a list of steps. Each adds two rows to a work buffer, as weighted sums of the same
earlier rows. A row holds `LANES` separate lines of the field, so every step is a few vector
instructions and a whole multi-level transform runs in the cache.
"""

import numba
import numpy as np
from llvmlite import ir

from xr_wenkf.numerics.arrays import Array, Shape
from xr_wenkf.numerics.compiled import inner, intrinsic, jit
from xr_wenkf.numerics.vectors import (
    Builder,
    Context,
    Intrinsic,
    Signature,
    Type,
    Value,
    Values,
    copy_transposed,
    loop,
    unpack,
    variable,
    vector_at,
    vector_of,
)

LANES = 32
_SUMMED_BITS = 1024  # two such sums fill half of the registers of AVX2


@intrinsic
def _combine(
    typing: Context, buffer: Type, rows: Type, sources: Type, weights: Type, taps: Type
) -> Intrinsic:
    """Set two `rows` of `buffer` to sums over `taps` (start, stop) that have two weights each.

    Numba's own loops keep such a sum in memory, which takes more than twice as long. The first row
    is written last, so a row without a partner is given twice.
    """
    width = _SUMMED_BITS // buffer.dtype.bitwidth

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        data, indices, factors = (
            context.make_array(signature.args[i])(context, builder, values[i]).data
            for i in (0, 2, 3)
        )
        targets, (start, stop) = (unpack(builder, values[i]) for i in (1, 4))
        index = start.type
        fused = ["contract"]

        def lanes(row: Value, first: int) -> Value:
            offset = builder.add(builder.mul(row, index(LANES)), index(first))
            return vector_at(builder, data, offset, width)[0]

        for first in range(0, LANES, width):
            zeros = ir.VectorType(context.get_value_type(buffer.dtype), width)(None)
            totals = [variable(builder, zeros) for _ in targets]
            with loop(builder, start, stop) as tap:
                source = builder.sext(builder.load(builder.gep(indices, [tap])), index)
                row = builder.load(lanes(source, first), align=4)
                for side, total in enumerate(totals):
                    place = builder.add(builder.add(tap, tap), index(side))
                    weight = vector_of(builder, builder.load(builder.gep(factors, [place])), width)
                    term = builder.fmul(weight, row, flags=fused)
                    builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
            for side in (1, 0):
                builder.store(builder.load(totals[side]), lanes(targets[side], first), align=4)

    pair = numba.types.UniTuple(numba.intp, 2)
    return numba.void(buffer, pair, sources, weights, pair), generate


@intrinsic
def _move_lanes(typing: Context, source: Type, start: Type, target: Type, to: Type) -> Intrinsic:
    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        def lanes(side: int) -> Value:
            data = context.make_array(signature.args[side])(context, builder, values[side]).data
            return vector_at(builder, data, values[side + 1], LANES)[0]

        builder.store(builder.load(lanes(0), align=4), lanes(2), align=4)

    return numba.void(source, numba.intp, target, numba.intp), generate


@inner
def _copy_rows(
    source: Array, start: int, stride: int, target: Array, to: int, to_stride: int, shape: Shape
) -> None:
    rows, columns = shape
    for i in range(rows):
        if columns == LANES:
            _move_lanes(source, start + i * stride, target, to + i * to_stride)
            continue
        for j in range(columns):
            target[np.uintp(to + i * to_stride + j)] = source[np.uintp(start + i * stride + j)]


@jit
def run_program(
    starts: Array,
    sources: Array,
    weights: Array,
    targets: Array,
    height: int,
    buffer: Array,
    sizes: tuple[int, int, int, int],
    source: Array,
    target: Array,
) -> None:
    """Run a program along one axis of the flat `source`, into `target`, which may be the same.

    `sizes` are those before the axis, along it in `source` and in `target`, and after it. The work
    `buffer` has `height` rows, and the last are the output.
    """
    outer, size, count, later = sizes
    output_start = (height - count) * LANES
    lines = outer if later == 1 else later
    for block in range(1 if later == 1 else outer):
        for line in range(0, lines, LANES):
            width = min(LANES, lines - line)
            if later == 1:
                copy_transposed(source, line * size, size, buffer, 0, LANES, (width, size))
            else:
                start = block * size * later + line
                _copy_rows(source, start, later, buffer, 0, LANES, (size, width))
            for step in range(len(targets)):
                rows, taps = (targets[step, 0], targets[step, 1]), (starts[step], starts[step + 1])
                _combine(buffer, rows, sources, weights, taps)
            if later == 1:
                copy_transposed(
                    buffer, output_start, LANES, target, line * count, count, (count, width)
                )
            else:
                to = block * count * later + line
                _copy_rows(buffer, output_start, LANES, target, to, later, (count, width))
