"""Random numbers that depend on a seed and an identity, and on no order of drawing."""

import hashlib

import numpy as np

from xr_wenkf.kernels.arrays import Array
from xr_wenkf.kernels.threads import in_batches

_GOLDEN = 0x9E3779B97F4A7C15


def mixed(state: Array, *parts: Array | int) -> Array:
    """Hash integers into the 64-bit `state`, with the output function of SplitMix64."""
    for part in parts:
        state = state + (np.array(part, np.uint64, ndmin=1) + 1) * _GOLDEN
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> shift
            state *= factor
        state ^= state >> 31
    return state


def centred_normal(seed: int, identities: Array, members: int) -> Array:
    """Standard normal noise (member, identity) in float32, less its mean over the members."""
    key = np.frombuffer(hashlib.blake2b(str(seed).encode(), digest_size=8).digest(), "<u8")
    streams = mixed(identities ^ key, 0)
    pairs = np.arange((members + 1) // 2)[:, None]
    noise = np.empty((members, len(identities)), np.float32)

    def box_muller(batch: slice) -> None:
        bits = mixed(streams[batch], pairs)
        radius, angle = ((half.astype(np.uint32) >> 8).astype("f4") for half in (bits >> 32, bits))
        radius = np.sqrt(-2 * np.log((radius + 1) / np.float32(2**24)))
        angle *= np.float32(2 * np.pi / 2**24)
        draws = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:members]
        noise[:, batch] = draws - draws.mean(0)

    in_batches(box_muller, len(identities), members)
    return noise
