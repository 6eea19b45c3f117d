"""Random numbers keyed by a seed and each observation's identity, whatever the order of draws."""

import hashlib
import math

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.compiled import inner, jit
from xr_wenkf.kernels.threads import run_batches

_GOLDEN, _FACTORS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_HALF_ROOT_BITS = int(np.float32(0.5**0.5).view(np.int32))
_LOGARITHM = tuple(np.float32(2 / (2 * n + 1)) for n in range(7))
_COSINE, _SINE = (
    tuple(np.float32((-1) ** n / math.factorial(2 * n + odd)) for n in range(7)) for odd in (0, 1)
)


def hash_into(state: Array, *parts: Array | int) -> Array:
    """Hash integers into the 64-bit `state`, with the output function of SplitMix64."""
    for part in parts:
        state = state + (np.array(part, np.uint64, ndmin=1) + 1) * _GOLDEN
        for shift, factor in zip((30, 27), _FACTORS, strict=True):
            state ^= state >> shift
            state *= factor
        state ^= state >> 31
    return state


def draw_normal(seed: int, identities: Array, members: int) -> Array:
    """Standard normal noise (member, identity) in float32, less its mean over the members."""
    key = np.frombuffer(hashlib.blake2b(str(seed).encode(), digest_size=8).digest(), "<u8")
    streams = hash_into(identities ^ key, 0)
    noise = np.empty((members + members % 2, len(identities)), np.float32)

    def work(batch: slice) -> None:
        room = np.empty(batch.stop - batch.start, np.float32)
        _box_muller(streams[batch], members, batch.start, room, room.view(np.int32), noise)

    run_batches(work, len(identities), 4 * members)
    return noise[:members]


@jit
def _box_muller(
    streams: Array, members: int, first: int, room: Array, bits: Array, out: Array
) -> None:
    """Draw normal pairs from SplitMix64 hashes of `streams`, by the Box-Muller method.

    Power series replace log, sin and cos, so that the loops vectorize. `bits` is `room` as
    integers.
    """
    pairs, single, start = len(out) // 2, np.float32, np.uintp(first)
    for pair in range(pairs):
        step = np.uint64(pair + 1) * np.uint64(_GOLDEN)
        for i in range(np.uintp(len(streams))):
            state = streams[i] + step
            state = (state ^ state >> np.uint64(30)) * np.uint64(_FACTORS[0])
            state = (state ^ state >> np.uint64(27)) * np.uint64(_FACTORS[1])
            state ^= state >> np.uint64(31)
            room[i] = single(np.int32(state >> np.uint64(40)) + 1) * single(2**-24)
            out[pair, start + i] = np.int32(state >> np.uint64(8) & np.uint64(2**24 - 1))
        for i in range(np.uintp(len(streams))):
            power = np.int32(bits[i] - _HALF_ROOT_BITS >> 23)
            out[pairs + pair, start + i], bits[i] = power, bits[i] - (power << 23)
        for i in range(np.uintp(len(streams))):
            ratio = (room[i] - single(1)) / (room[i] + single(1))
            logarithm = ratio * _series(_LOGARITHM, ratio * ratio)
            logarithm += out[pairs + pair, start + i] * single(np.log(2))
            radius = np.sqrt(single(-2) * logarithm)
            half = (out[pair, start + i] - single(2**23)) * single(np.pi / 2**24)
            sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
            out[pair, start + i] = radius * (sine - cosine) * (sine + cosine)
            out[pairs + pair, start + i] = single(-2) * radius * sine * cosine
    for i in range(np.uintp(len(streams))):
        room[i] = 0
    for k in range(members):
        for i in range(np.uintp(len(streams))):
            room[i] += out[k, start + i]
    for k in range(members):
        for i in range(np.uintp(len(streams))):
            out[k, start + i] -= room[i] / single(members)


@inner
def _series(terms: tuple[float, ...], x: float) -> float:
    high = terms[4] + x * (terms[5] + x * terms[6])
    return terms[0] + x * (terms[1] + x * (terms[2] + x * (terms[3] + x * high)))
