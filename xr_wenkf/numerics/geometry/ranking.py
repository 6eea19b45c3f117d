"""Keep the nearest few of many candidates, for several points at once in a vector.

A rank is the bits of a squared distance, which sort as the distances do, with the candidate's
number in the last of them.
"""

import numba
from llvmlite import ir

from xr_wenkf.numerics.compiled import intrinsic
from xr_wenkf.numerics.vectors import (
    Builder,
    Context,
    Intrinsic,
    Signature,
    Type,
    Value,
    Values,
    loop,
    variable,
    vector_at,
    vector_of,
)

TOGETHER = 8  # points
NUMBER = 2**20 - 1  # the bits of a rank that hold the candidate's number


@intrinsic
def add_square(
    typing: Context, squares: Type, places: Type, other: Type, period: Type, keep: Type
) -> Intrinsic:
    """Set `squares` to the squared step from `places` to `other`; with `keep`, add it."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        def least(a: Value, b: Value) -> Value:
            return builder.select(builder.fcmp_ordered("<", a, b), a, b)

        first = ir.IntType(64)(0)
        (out, kind), (own, _) = (vector_at(builder, v, first, TOGETHER) for v in values[:2])
        there, ring = (vector_of(builder, value, TOGETHER) for value in values[2:4])
        step = builder.fsub(builder.load(own, align=8), there)
        back = least(step, builder.fneg(step))
        back = least(builder.fneg(back), builder.fadd(ring, back))
        before = builder.select(values[4], builder.load(out, align=8), kind(None))
        builder.store(builder.fadd(before, builder.fmul(back, back)), out, align=8)

    return numba.void(squares, places, numba.float64, numba.float64, numba.boolean), generate


@intrinsic
def offer(typing: Context, ranks: Type, count: Type, squares: Type, number: Type) -> Intrinsic:
    """Sort a candidate into the `count` rows of `ranks`, for the points that it is near."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        index, flags = ir.IntType(64), ir.IntType(TOGETHER)

        def row(position: Value) -> Value:
            return vector_at(builder, values[0], builder.mul(position, index(TOGETHER)), TOGETHER)

        last, kind = row(builder.sub(values[1], index(1)))
        bits = builder.load(builder.bitcast(values[2], kind.as_pointer()), align=8)
        bits = builder.and_(bits, vector_of(builder, index(~NUMBER), TOGETHER))
        rank = builder.or_(bits, vector_of(builder, values[3], TOGETHER))
        nearer = builder.icmp_signed("<", rank, builder.load(last, align=8))
        passing = variable(builder, rank)
        with (
            builder.if_then(builder.icmp_unsigned("!=", builder.bitcast(nearer, flags), flags(0))),
            loop(builder, index(0), values[1]) as position,
        ):
            place, new = row(position)[0], builder.load(passing)
            old = builder.load(place, align=8)
            before = builder.icmp_signed("<", new, old)
            builder.store(builder.select(before, new, old), place, align=8)
            builder.store(builder.select(before, old, new), passing)

    return numba.void(ranks, numba.intp, squares, numba.intp), generate
