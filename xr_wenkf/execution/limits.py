"""The sizes at which the work is cut up. All cuts depend on sizes alone, and never on chunks."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """How much one task or one process takes on. Tests shrink these, to cut up a small problem."""

    kept_bytes: int = 2**29  # a lazy state of up to this is read once, and kept
    chunk_bytes: int = 2**25  # of all members of a few whole planes
    tile_values: int = 2**25  # members times observed planes times points
    least_halo: int = 128  # grid steps round a tile
    uncut_values: int = 2**23  # members times points times levels, up to which there is one slab
    whole_bytes: int = 2**29  # of all observations with their H(x), up to which they stay together
    region_bytes: int = 10**8  # the same for one region
    least_side: int = 16  # grid steps. A narrower region would be mostly halo
    batch_values: int = 2**23  # observations times members, in a table of departures
    solve_values: int = 2**17  # observations times members, for one task of the LETKF
    # An LETKF stores no weights if both of these are exceeded: its members, and the weights' bytes.
    held_members: int = 200
    held_weight_bytes: int = 2**29
    parcel_bytes: int = 2**22  # a larger constant is sent to a cluster ahead of the graph

    def limit_weights(self, members: int) -> float:
        """The most bytes of weights that a solve stores. Beyond it, nodes are solved on demand."""
        return self.held_weight_bytes if members > self.held_members else math.inf


_limits: ContextVar[Limits | None] = ContextVar("limits", default=None)


def get_limits() -> Limits:
    """The limits of the calling thread. A task needs to be given those of its graph."""
    return _limits.get() or Limits()


@contextlib.contextmanager
def use_limits(limits: Limits) -> Iterator[None]:
    """Plan the analyses of this block, in this thread, under other limits."""
    token = _limits.set(limits)
    try:
        yield
    finally:
        _limits.reset(token)
