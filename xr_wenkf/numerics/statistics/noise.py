"""Random numbers keyed by a seed and each observation's identity, whatever the order of draws."""

import hashlib

import numpy as np

from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.threads import run_batches

_GOLDEN = 0x9E3779B97F4A7C15
_FACTORS = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_STEPS = 2**24  # of a uniform number, all of which float32 holds exactly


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
    pairs = np.arange((members + 1) // 2)[:, None]
    noise = np.empty((members, len(identities)), np.float32)

    def work(batch: slice) -> None:
        normal = _box_muller(hash_into(streams[batch], pairs))[:members]
        noise[:, batch] = normal - normal.mean(0)

    run_batches(work, len(identities), 4 * members)
    return noise


def _box_muller(hashes: Array) -> Array:
    """Two normal numbers from each of the 64-bit `hashes`, joined along the first axis."""
    high = (hashes >> 40).astype(np.float32)
    low = ((hashes >> 8) & (_STEPS - 1)).astype(np.float32)
    radius = np.sqrt(-2 * np.log((high + 1) / _STEPS))
    angle = low * (2 * np.pi / _STEPS)
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])
