"""Send large values to a dask cluster and back, without the copies that dask would make.

A large constant is pickled and cut into "parcels" of a few megabytes, which are sent once, ahead of
the graph that uses them. The scheduler keeps each as a small task, so none is lost with a worker.
"""

import contextlib
import hashlib
import itertools
import pickle
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from xr_wenkf.execution.limits import get_limits
from xr_wenkf.numerics.arrays import Array

if TYPE_CHECKING:
    from distributed import Client

_turns = itertools.count()  # to give values to the workers in rotation


def send_ahead(value: object) -> list[list[object]] | None:
    """Pickle `value` to the cluster in parcels, as futures. None if small, or on no cluster."""
    if (client := client_in_use()) is None:
        return None
    import dask

    try:
        parts = pack(value)
    except (pickle.PicklingError, AttributeError, TypeError):  # dask has other serializers
        return None
    if sum(part.nbytes for part in parts) < get_limits().parcel_bytes:
        return None

    # One worker gets all parcels, so that the value needs no copy of any.
    asked = dask.get_annotations().get("workers")
    placement = _prefer(asked if isinstance(asked, list) else list_workers(), next(_turns))

    def send(piece: Array) -> object:
        key = f"parcel-{hashlib.sha1(piece.data, usedforsecurity=False).hexdigest()}"
        # Dask does not send a key again that the cluster already has.
        return client.submit(bytes, piece.tobytes(), key=key, **placement)

    step = get_limits().parcel_bytes
    return [[send(part[i : i + step]) for i in range(0, len(part), step)] for part in parts]


def on_one_worker(workers: list[str], turn: int) -> contextlib.AbstractContextManager[None]:
    """Prefer one of the `workers`, by its `turn`, for the constants and tasks of this block.

    A value that is moved away from its parcels would be held twice.
    """
    if not workers:
        return contextlib.nullcontext()
    import dask

    return dask.annotate(**_prefer(workers, turn))


def _prefer(workers: list[str], turn: int) -> dict[str, Any]:
    if not workers:
        return {}
    return {"workers": [workers[turn % len(workers)]], "allow_other_workers": True}


def open_parcels(parcels: list[list[bytes]]) -> object:
    """Rebuild the value that `send_ahead` sent, from its parcels."""
    # An array that came in one parcel stays in it, and is then read-only.
    head, *buffers = (
        pieces[0] if len(pieces) == 1 else bytearray().join(pieces) for pieces in parcels
    )
    return pickle.loads(head, buffers=buffers)


def pack(value: object) -> list[Array]:
    """A value as arrays of bytes, which share its memory.

    A list of arrays leaves a worker without a copy. A result of another type is pickled with an
    old protocol, at the scheduler's request, and so copied twice.
    """
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, 5, buffer_callback=buffers.append)
    parts = [memoryview(head), *(buffer.raw() for buffer in buffers)]
    return [np.frombuffer(part, np.uint8) for part in parts]


def unpack(parts: list[Array]) -> Any:
    """The value that was given to `pack`."""
    return pickle.loads(parts[0].data, buffers=[part.data for part in parts[1:]])


def list_workers() -> list[str]:
    """The addresses of the workers of the cluster that dask computes on, if there is one."""
    return sorted(client.nthreads()) if (client := client_in_use()) else []


def client_in_use() -> "Client | None":
    """The client of the cluster that dask computes on, if there is one."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    client = getattr(get_scheduler(), "__self__", None)
    return client if isinstance(client, Client) and not client.asynchronous else None
