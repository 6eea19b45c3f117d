"""The tasks that write chunks into files. Different files are written side by side.

A cluster runs a task again when its worker is lost, so each can be repeated at any time.
"""

import uuid
import zlib
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xr_wenkf.execution.cluster import client_in_use
from xr_wenkf.execution.tasks import Runner, Task
from xr_wenkf.io.members import copies, parking, patching
from xr_wenkf.io.members.parking import Region
from xr_wenkf.io.members.patching import Slot
from xr_wenkf.io.stamps import Stamp
from xr_wenkf.numerics.arrays import Array

FileLock = Any  # a lock, or on a cluster the name of one
_LOCKS_FOR_A_THREAD = 2


def copy_all(
    originals: Sequence[Stamp],
    paths: Sequence[Path],
    slots: Sequence[Slot],
    run: Runner,
    *,
    zeroed: bool,
) -> None:
    """Copy the members' files to `paths`, ready for writing the `slots`, which may be `zeroed`."""
    by_file: dict[Path, list[Slot]] = {path.absolute(): [] for path in paths}
    for slot in slots:
        by_file[slot.copy].append(slot)
    pairs = zip(originals, by_file, strict=True)
    copied = [run.call(_copy, old, new, run.constant(by_file[new]), zeroed) for old, new in pairs]
    run.compute(run.call(len, copied))


def _copy(original: Stamp, copy: Path, slots: list[Slot], zeroed: bool) -> None:
    copies.copy_file(original, copy)
    if not slots:
        return
    copies.check_self_contained(copy, original.path, {slot.name for slot in slots}, slots[0].lock)
    patching.switch_rounding(slots, on=False)
    if zeroed:
        patching.clear(slots)


def plan_writes(
    dataset: xr.Dataset, member: Hashable, slots: dict[Hashable, list[Slot]]
) -> list[Task]:
    """Write the variables that are in memory, and make a task for each chunk of the lazy ones.

    A variable has one slot for each entry of `member`, or a single one where that is None.
    """
    lazy = {name: own for name, own in slots.items() if dataset.variables[name].chunks}
    held = {name: own for name, own in slots.items() if name not in lazy}
    for number in range(max(map(len, held.values()), default=0)):
        with copies.keep_open(list({own[number].copy for own in held.values() if own[number:]})):
            for name, own in held.items():
                if number < len(own):
                    part = dataset.variables[name].isel({member: number}, missing_dims="ignore")
                    patching.write_block(own[number], part, {})
    return _plan_lazy_writes(dataset, member, lazy) if lazy else []


def _plan_lazy_writes(
    dataset: xr.Dataset, member: Hashable, slots: dict[Hashable, list[Slot]]
) -> list[Task]:
    import dask
    from dask.array.core import slices_from_chunks

    tasks: list[Task] = []
    locks = _locks(max(map(len, slots.values())))
    for name, own in slots.items():
        variable = dataset.variables[name]
        shared = variable.dims, member, Runner(lazy=True).constant(own), locks
        # The keys are kept, so that all variables and the report share one solve.
        blocks = variable.data.to_delayed(optimize_graph=False).ravel()
        regions = slices_from_chunks(variable.chunks)
        with dask.annotate(priority=1):  # else a cluster may keep every chunk until the end
            if parking.must_wait(variable, own[0]):
                tasks += _plan_parked_writes(variable, blocks, regions, member, own, shared)
            else:
                pairs = zip(blocks, regions, strict=True)
                tasks += [dask.delayed(_write_chunk)(*pair, *shared) for pair in pairs]
    return tasks


def _plan_parked_writes(
    variable: xr.Variable,
    blocks: Sequence[Task],
    regions: list[Region],
    member: Hashable,
    slots: list[Slot],
    shared: tuple[object, ...],
) -> list[Task]:
    run, tasks = Runner(lazy=True), []
    paths = (slots[0].copy.with_name(f"{uuid.uuid4().hex}.npy") for _ in blocks)
    parked = [run.call(parking.park, *pair) for pair in zip(blocks, paths, strict=True)]
    for number, slot in enumerate(slots):
        for wanted in parking.stored_regions(variable, slot, member, number):
            needed = [i for i, region in enumerate(regions) if parking.overlap(region, wanted)]
            sources = [parked[i] for i in needed], [regions[i] for i in needed]
            tasks.append(run.call(_write_parked, *sources, wanted, *shared))
    return tasks


def _write_parked(paths: list[Path], regions: list[Region], wanted: Region, *shared: Any) -> None:
    _write_chunk(parking.gather(paths, regions, wanted), wanted, *shared)


def _locks(files: int) -> list[FileLock]:
    """Locks for writing, each shared by several files. On a cluster they are given by name."""
    import dask

    if client := client_in_use():
        count = min(files, _LOCKS_FOR_A_THREAD * max(sum(client.nthreads().values()), 4))
        return [f"xr-wenkf-{uuid.uuid4().hex}" for _ in range(count)]
    return [dask.utils.get_scheduler_lock()]


def _write_chunk(
    values: Array,
    region: tuple[slice, ...],
    dims: tuple[Hashable, ...],
    member: Hashable,
    slots: list[Slot],
    locks: list[FileLock],
) -> None:
    block, where = xr.Variable(dims, values), dict(zip(dims, region, strict=True))
    numbers = range(len(slots))[where.pop(member, slice(1))]
    start = zlib.crc32(repr((slots[0].name, region)).encode())
    guards = {number % len(locks) for number in numbers}
    needed = sorted(guards, key=lambda i: (i - start) % len(locks))

    def write(held: int) -> None:
        for position, number in enumerate(numbers):
            if number % len(locks) == held:
                part = block if member is None else block.isel({member: position})
                patching.write_block(slots[number], part, where)

    _take_turns(write, locks, needed)


def _take_turns(work: Callable[[int], None], locks: list[FileLock], needed: list[int]) -> None:
    """Call `work` under each needed lock. A busy lock is put off to the end, and waited for."""
    turns = [(number, len(needed) == 1) for number in needed]
    for number, wait in turns:
        lock = locks[number]
        if isinstance(lock, str):
            from distributed import Lock

            lock = Lock(lock)
        if not lock.acquire(wait):
            turns.append((number, True))
            continue
        try:
            work(number)
        finally:
            lock.release()
