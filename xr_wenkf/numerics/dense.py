"""Products and Cholesky solves of small matrices, for compiled loops over many of them.

At orders of 10 to 200, a call of LAPACK spends most of its time on anything but arithmetic. Here
everything is built on one product that stays in the vector registers. Matrices are in C order and
are passed as in BLAS, by a pointer and a stride. Callers pad them with zeros: see `padded_size`.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from xr_wenkf.numerics.arrays import Array, Shape
from xr_wenkf.numerics.compiled import inner, intrinsic
from xr_wenkf.numerics.vectors import (
    Builder,
    Context,
    Intrinsic,
    Signature,
    Type,
    Value,
    Values,
    loop,
    unpack,
    variable,
    vector_at,
    vector_of,
)

ROWS, COLUMNS = 4, 8  # a product's rows and columns are multiples of these
Pointer = Any  # into an array, inside a kernel
Matrix = tuple[Pointer, int]  # with the stride of a row


def padded_size(size: int) -> int:
    """Round `size` up to a multiple of `COLUMNS`, as the small matrix products need."""
    return -(-size // COLUMNS) * COLUMNS


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _has_avx512() -> bool:
    """Whether the processor has AVX-512, which NumPy calls X86_V4 from version 2.4 on."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    available = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return bool(available & {"AVX512F", "X86_V4"})


@intrinsic
def at(typing: Context, array: Type, offset: Type) -> Intrinsic:
    """A pointer `offset` entries into a contiguous array, or past another pointer."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> Value:
        start = values[0]
        if isinstance(array, numba.types.Array):
            start = context.make_array(array)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return numba.types.CPointer(array.dtype)(array, numba.intp), generate


@intrinsic
def round_up(typing: Context, size: Type, multiple: Type) -> Intrinsic:
    """Inside a kernel, round `size` up to a `multiple` that is a power of two."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> Value:
        last = builder.sub(values[1], values[1].type(1))
        return builder.and_(builder.add(values[0], last), builder.not_(last))

    return numba.intp(numba.intp, numba.intp), generate


@intrinsic
def _tile(typing: Context, sizes: Type, factors: Type, a: Type, b: Type, c: Type) -> Intrinsic:
    """Do `product` on `ROWS` rows and as many columns as fit the registers. Return that count."""
    dtype = c[0].dtype
    most_vectors = 4 if _has_avx512() else 3 if dtype.bitwidth == 32 else 1

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> Value:
        (columns, depth), scales, left, right, out = (unpack(builder, value) for value in values)
        widest = columns.type(most_vectors * COLUMNS)
        width = builder.select(builder.icmp_signed("<", columns, widest), columns, widest)
        if (
            most_vectors > 2
        ):  # a last tile of one vector would have too few sums to hide their latency
            is_uneven = builder.icmp_signed(
                "==", columns, columns.type((most_vectors + 1) * COLUMNS)
            )
            width = builder.select(is_uneven, columns.type((most_vectors - 1) * COLUMNS), width)
        for count in range(COLUMNS, most_vectors * COLUMNS + 1, COLUMNS):
            lanes = 512 // dtype.bitwidth
            parts = [(start, min(lanes, count - start)) for start in range(0, count, lanes)]
            with builder.if_then(builder.icmp_signed("==", width, width.type(count))):
                _emit_tile(builder, parts, depth, scales, left, right, out)
        return width

    return numba.intp(sizes, numba.types.UniTuple(dtype, 2), a, b, c), generate


def _emit_tile(
    builder: Builder,
    parts: list[tuple[int, int]],
    depth: Value,
    factors: Value,
    a: Value,
    b: Value,
    c: Value,
) -> None:
    """Emit one tile of `product`. `parts` are the first column and the lanes of each vector."""
    index = depth.type
    fused = ["contract"]

    def vector(matrix: Value, row: Value, part: tuple[int, int]) -> Value:
        start, lanes = part
        offset = builder.add(builder.mul(row, matrix[1]), index(start))
        return vector_at(builder, matrix[0], offset, lanes)[0]

    zeros = {part: ir.VectorType(factors[0].type, part[1])(None) for part in parts}
    cells = [(row, part) for row in range(ROWS) for part in parts]
    totals = {cell: variable(builder, zeros[cell[1]]) for cell in cells}
    with loop(builder, index(0), depth) as k:
        right = {part: builder.load(vector(b, k, part), align=4) for part in parts}
        for (row, part), total in totals.items():
            offset = builder.add(builder.mul(index(row), a[1]), builder.mul(k, a[2]))
            left = vector_of(builder, builder.load(builder.gep(a[0], [offset])), part[1])
            term = builder.fmul(left, right[part], flags=fused)
            builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
    keeps = builder.fcmp_ordered("!=", factors[1], factors[1].type(0))
    for (row, part), total in totals.items():
        target = vector(c, index(row), part)
        scale = vector_of(builder, factors[0], part[1])
        old = builder.select(keeps, builder.load(target, align=4), scale.type(None))
        new = builder.fmul(scale, builder.load(total), flags=fused)
        builder.store(builder.fadd(old, new, flags=fused), target, align=4)


@intrinsic
def _scale_eight(
    typing: Context, out: Type, factor: Type, source: Type, adds: Type
) -> Intrinsic | None:
    """out = factor * source, or += if the literal `adds` is true, for `COLUMNS` values."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        first = ir.IntType(64)(0)
        target, kind = vector_at(builder, values[0], first, COLUMNS)
        new = _load_eight(builder, values[2], first, kind)
        new = builder.fmul(vector_of(builder, values[1], COLUMNS), new, flags=["contract"])
        if adds.literal_value:
            new = builder.fadd(builder.load(target, align=4), new, flags=["contract"])
        builder.store(new, target, align=4)

    if isinstance(adds, numba.types.Literal):
        return numba.void(out, out.dtype, source, adds), generate
    return None


def _load_eight(builder: Builder, pointer: Value, offset: Value, kind: Type) -> Value:
    """The `COLUMNS` values at `offset`, converted if need be to the vector type `kind`."""
    values = builder.load(vector_at(builder, pointer, offset, COLUMNS)[0], align=2)
    if isinstance(values.type.element, ir.IntType):
        return builder.sitofp(values, kind)
    return values if values.type == kind else builder.fpext(values, kind)


@intrinsic
def dot_four(typing: Context, lefts: Type, rights: Type, count: Type) -> Intrinsic:
    """Four dot products, of pointers in pairs. `count` is a multiple of `COLUMNS`."""
    result = numba.types.UniTuple(rights[0].dtype, 4)

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> Value:
        kind = ir.VectorType(context.get_value_type(result.dtype), COLUMNS)
        index = values[2].type
        pairs = list(zip(unpack(builder, values[0]), unpack(builder, values[1]), strict=True))
        totals = [variable(builder, kind(None)) for _ in pairs]
        with loop(builder, index(0), values[2], COLUMNS) as offset:
            for pair, total in zip(pairs, totals, strict=True):
                left, right = (_load_eight(builder, pointer, offset, kind) for pointer in pair)
                term = builder.fmul(left, right, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

        def shuffle(first: Value, second: Value, lanes: list[int]) -> Value:
            mask = ir.VectorType(ir.IntType(32), len(lanes))(lanes)
            return builder.shuffle_vector(first, second, mask)

        def add_neighbours(first: Value, second: Value) -> Value:
            even = shuffle(first, second, [0, 2, 8, 10, 4, 6, 12, 14])
            odd = shuffle(first, second, [1, 3, 9, 11, 5, 7, 13, 15])
            return builder.fadd(even, odd)

        a, b, c, d = map(builder.load, totals)
        halves = add_neighbours(add_neighbours(a, b), add_neighbours(c, d))
        lower, upper = shuffle(halves, halves, [0, 1, 2, 3]), shuffle(halves, halves, [4, 5, 6, 7])
        sums = builder.fadd(lower, upper)
        lanes = [builder.extract_element(sums, index(lane)) for lane in range(4)]
        return context.make_tuple(builder, result, lanes)

    return result(lefts, rights, numba.intp), generate


@intrinsic
def add_four(typing: Context, out: Type, factors: Type, sources: Type, count: Type) -> Intrinsic:
    """Add to `out` four `sources` times their `factors`. `count` is a multiple of `COLUMNS`."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        scales = [vector_of(builder, v, COLUMNS) for v in unpack(builder, values[1])]
        pointers = unpack(builder, values[2])
        index = values[3].type
        with loop(builder, index(0), values[3], COLUMNS) as offset:
            target, kind = vector_at(builder, values[0], offset, COLUMNS)
            total = builder.load(target, align=4)
            for scale, pointer in zip(scales, pointers, strict=True):
                source = _load_eight(builder, pointer, offset, kind)
                term = builder.fmul(scale, source, flags=["contract"])
                total = builder.fadd(total, term, flags=["contract"])
            builder.store(total, target, align=4)

    return numba.void(out, numba.types.UniTuple(out.dtype, 4), sources, numba.intp), generate


@inner
def set_scaled(out: Pointer, factor: float, source: Pointer, count: int) -> None:
    """out = factor * source, with `count` rounded up to `COLUMNS`, so pad both buffers."""
    for i in range(0, count, COLUMNS):
        _scale_eight(at(out, i), factor, at(source, i), False)


@inner
def add_scaled(out: Pointer, factor: float, source: Pointer, count: int) -> None:
    """out += factor * source, with `count` rounded up to `COLUMNS`, so pad both buffers."""
    for i in range(0, count, COLUMNS):
        _scale_eight(at(out, i), factor, at(source, i), True)


@intrinsic
def add_moved(
    typing: Context, out: Type, factor: Type, source: Type, offset: Type, count: Type
) -> Intrinsic:
    """out += factor * (source + offset). `count` is a multiple of `COLUMNS`."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        scale = vector_of(builder, values[1], COLUMNS)
        offsets = vector_of(builder, values[3], COLUMNS)
        index = values[4].type
        with loop(builder, index(0), values[4], COLUMNS) as first:
            target, kind = vector_at(builder, values[0], first, COLUMNS)
            shifted = builder.fadd(_load_eight(builder, values[2], first, kind), offsets)
            term = builder.fmul(scale, shifted, flags=["contract"])
            total = builder.fadd(builder.load(target, align=4), term, flags=["contract"])
            builder.store(total, target, align=4)

    return numba.void(out, out.dtype, source, out.dtype, numba.intp), generate


@inner
def blend_two(
    out: Pointer, factors: tuple[float, float], sources: tuple[Pointer, Pointer], count: int
) -> None:
    """out = the sum of two `sources` times their `factors`, with no value read past `count`."""
    for i in range(count if count < COLUMNS else 0):
        out[i] = factors[0] * sources[0][i] + factors[1] * sources[1][i]
    for start in range(0, 0 if count < COLUMNS else count, COLUMNS):
        i = min(start, count - COLUMNS)  # the last vector overlaps the one before
        _scale_eight(at(out, i), factors[0], at(sources[0], i), False)
        _scale_eight(at(out, i), factors[1], at(sources[1], i), True)


@inner
def product(
    sizes: Shape, factors: tuple[float, float], a: tuple[Pointer, ...], b: Matrix, c: Matrix
) -> None:
    """C = s A B + t C, for `factors` (s, t) with t 0 or 1, and `sizes` (rows, columns, depth).

    `a` is (pointer, stride of a row, stride along the depth), and `b` and `c` are (pointer, stride
    of a row). With `ROWS` rows, C may be B itself.
    """
    rows, columns, depth = sizes
    for row in range(0, rows, ROWS):
        left, column = (at(a[0], row * a[1]), a[1], a[2]), 0
        while column < columns:
            right, out = (at(b[0], column), b[1]), (at(c[0], row * c[1] + column), c[1])
            column += _tile((columns - column, depth), factors, left, right, out)


@inner
def add_gram(rows: Matrix, count: int, order: int, width: int, out: Matrix) -> None:
    """Add A[:, :order]' A[:, :width] to `out`, on and above the diagonal. A has `count` rows."""
    for i in range(0, order, ROWS):
        start = i - i % COLUMNS
        left, right = (at(rows[0], i), np.intp(1), rows[1]), (at(rows[0], start), rows[1])
        target = at(out[0], i * out[1] + start), out[1]
        product((np.intp(ROWS), width - start, count), (1.0, 1.0), left, right, target)


@inner
def cholesky_forward(
    matrix: Pointer, stride: int, order: int, count: int, has_identity: bool, pivots: Pointer
) -> None:
    """Replace V by L^-1 V in [S, V], for a positive definite S = L L'. Other matrices give NaN.

    Only the upper triangle of S is read, and is lost. V starts at the next multiple of `COLUMNS`,
    and its `count` of columns is such a multiple. With `has_identity`, an identity as wide as the
    padded S follows V, and becomes L^-1. `pivots` gets `ROWS` values a row: the inverses of the
    blocks on the diagonal of L.
    """
    first, rows, one = round_up(order, COLUMNS), np.intp(ROWS), np.intp(1)
    for i in range(0, order, ROWS):
        start, inverse = i - i % COLUMNS, at(pivots, i * ROWS)
        band, width = (at(matrix, i * stride + start), stride), first + count - start
        width += start + COLUMNS if has_identity else 0
        above = (at(matrix, i), one, stride), (at(matrix, start), stride)
        product((rows, width, i), (-1.0, 1.0), above[0], above[1], band)
        _invert_factor(at(matrix, i * stride + i), stride, inverse)
        product((rows, width, rows), (1.0, 0.0), (inverse, rows, one), band, band)


@inner
def cholesky_solve(matrix: Pointer, stride: int, order: int, count: int, pivots: Pointer) -> None:
    """Replace V by S^-1 V in [S, V], which is laid out as for `cholesky_forward`."""
    first, rows, one = round_up(order, COLUMNS), np.intp(ROWS), np.intp(1)
    cholesky_forward(matrix, stride, order, count, np.bool_(False), pivots)
    for i in range(order - ROWS, -1, -ROWS):
        band = at(matrix, i * stride + first), stride
        beside = at(matrix, i * stride + i + ROWS), stride, one
        below = at(band[0], ROWS * stride), stride
        product((rows, count, order - i - ROWS), (-1.0, 1.0), beside, below, band)
        product((rows, count, rows), (1.0, 0.0), (at(pivots, i * ROWS), one, rows), band, band)


@inner
def _invert_factor(block: Pointer, stride: int, out: Pointer) -> None:
    """Invert the Cholesky factor of a 4 x 4 block, unrolled to stay in the registers."""
    a, b, c, d = block, at(block, stride), at(block, 2 * stride), at(block, 3 * stride)
    p = 1.0 / a[0]
    ba, ca, da = a[1] * p, a[2] * p, a[3] * p
    q, bc, bd = 1.0 / (b[1] - ba * a[1]), b[2] - ba * a[2], b[3] - ba * a[3]
    cb, db = bc * q, bd * q
    r, cd = 1.0 / (c[2] - ca * a[2] - cb * bc), c[3] - ca * a[3] - cb * bd
    dc = cd * r
    s = 1.0 / (d[3] - da * a[3] - db * bd - dc * cd)
    p, q, r, s = np.sqrt(p), np.sqrt(q), np.sqrt(r), np.sqrt(s)
    corner = cb * ba - ca
    out[0], out[1], out[2], out[3] = p, 0, 0, 0
    out[4], out[5], out[6], out[7] = -ba * q, q, 0, 0
    out[8], out[9], out[10], out[11] = corner * r, -cb * r, r, 0
    out[12], out[13] = (db * ba - da - dc * corner) * s, (dc * cb - db) * s
    out[14], out[15] = -dc * s, s
