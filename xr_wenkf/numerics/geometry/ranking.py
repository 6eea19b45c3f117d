"""Keep the nearest few of many candidates, for several points at once in a vector.

A rank is a squared distance read as an integer, which sorts as the distances do, with the
candidate's index in its lowest bits.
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

POINT_LANES = 8  # points in one vector
INDEX_BITS = 2**20 - 1  # the bits of a rank that hold the candidate's index


@intrinsic
def add_square(
    typing: Context, squares: Type, places: Type, other: Type, period: Type, keep: Type
) -> Intrinsic:
    """Set `squares` to the squared step from `places` to `other`; with `keep`, add it."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        def least(a: Value, b: Value) -> Value:
            return builder.select(builder.fcmp_ordered("<", a, b), a, b)

        first = ir.IntType(64)(0)
        out, kind = vector_at(builder, values[0], first, POINT_LANES)
        here = vector_at(builder, values[1], first, POINT_LANES)[0]
        there, periods = (vector_of(builder, value, POINT_LANES) for value in values[2:4])
        step = builder.fsub(builder.load(here, align=8), there)
        back = least(step, builder.fneg(step))
        back = least(builder.fneg(back), builder.fadd(periods, back))
        before = builder.select(values[4], builder.load(out, align=8), kind(None))
        builder.store(builder.fadd(before, builder.fmul(back, back)), out, align=8)

    return numba.void(squares, places, numba.float64, numba.float64, numba.boolean), generate


@intrinsic
def insert_candidate(
    typing: Context, ranks: Type, count: Type, squares: Type, number: Type
) -> Intrinsic:
    """Insert a candidate into each point's `count` sorted `ranks`, if it beats the last one."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        index, flags = ir.IntType(64), ir.IntType(POINT_LANES)

        def row(position: Value) -> tuple[Value, Type]:
            return vector_at(
                builder, values[0], builder.mul(position, index(POINT_LANES)), POINT_LANES
            )

        last, kind = row(builder.sub(values[1], index(1)))
        bits = builder.load(builder.bitcast(values[2], kind.as_pointer()), align=8)
        bits = builder.and_(bits, vector_of(builder, index(~INDEX_BITS), POINT_LANES))
        rank = builder.or_(bits, vector_of(builder, values[3], POINT_LANES))
        nearer = builder.icmp_signed("<", rank, builder.load(last, align=8))
        passing = variable(builder, rank)
        with (
            builder.if_then(builder.icmp_unsigned("!=", builder.bitcast(nearer, flags), flags(0))),
            loop(builder, index(0), values[1]) as position,
        ):
            place = row(position)[0]
            new = builder.load(passing)
            old = builder.load(place, align=8)
            before = builder.icmp_signed("<", new, old)
            builder.store(builder.select(before, new, old), place, align=8)
            builder.store(builder.select(before, old, new), passing)

    return numba.void(ranks, numba.intp, squares, numba.intp), generate
