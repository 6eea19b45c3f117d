"""The tasks that write chunks into files. Different files are written side by side.

A cluster runs a task again when its worker is lost, so each can be repeated at any time.
"""

import uuid
import zlib
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Protocol

import xarray as xr

from xr_wenkf.execution.cluster import client_in_use
from xr_wenkf.execution.tasks import Lazy, Runner, Task
from xr_wenkf.io.members import buffering, copies, patching
from xr_wenkf.io.members.buffering import Region
from xr_wenkf.io.members.patching import Slot
from xr_wenkf.io.stamps import Stamp
from xr_wenkf.numerics.arrays import Array

_LOCKS_FOR_A_THREAD = 2


class _Lock(Protocol):
    def acquire(self, blocking: bool, /) -> bool: ...
    def release(self) -> None: ...


FileLock = _Lock | str  # a lock, or on a cluster the name of one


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
    # Files without slots come first, as zeroing a pickup needs its .meta files and other tiles.
    for has_slots in (False, True):
        copied = [
            run.call(_copy, original, copy, run.constant(by_file[copy]), zeroed)
            for original, copy in zip(originals, by_file, strict=True)
            if bool(by_file[copy]) == has_slots
        ]
        if copied:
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
    lazy = {name: slots[name] for name in slots if dataset.variables[name].chunks}
    eager = {name: slots[name] for name in slots if name not in lazy}
    for number in range(max(map(len, eager.values()), default=0)):
        member_slots = {name: eager[name][number] for name in eager if number < len(eager[name])}
        with copies.keep_open(list({slot.copy for slot in member_slots.values()})):
            for name, slot in member_slots.items():
                part = dataset.variables[name].isel({member: number}, missing_dims="ignore")
                patching.write_block(slot, part, {})
    return _plan_lazy_writes(dataset, member, lazy) if lazy else []


def _plan_lazy_writes(
    dataset: xr.Dataset, member: Hashable, slots: dict[Hashable, list[Slot]]
) -> list[Task]:
    import dask
    from dask.array.core import slices_from_chunks

    tasks: list[Task] = []
    locks = _make_locks(max(map(len, slots.values())))
    for name, variable_slots in slots.items():
        variable = dataset.variables[name]
        lazy_slots = Runner(lazy=True).constant(variable_slots)
        # The keys are kept, so that all variables and the report share one solve.
        blocks = variable.data.to_delayed(optimize_graph=False).ravel()
        regions = slices_from_chunks(variable.chunks)
        with dask.annotate(priority=1):  # else a cluster may keep every chunk until the end
            if buffering.needs_buffering(variable, variable_slots[0]):
                tasks += _plan_buffered_writes(
                    variable, blocks, regions, member, variable_slots, lazy_slots, locks
                )
            else:
                tasks += [
                    dask.delayed(_write_chunk)(
                        block, region, variable.dims, member, lazy_slots, locks
                    )
                    for block, region in zip(blocks, regions, strict=True)
                ]
    return tasks


def _plan_buffered_writes(
    variable: xr.Variable,
    blocks: Sequence[Task],
    regions: list[Region],
    member: Hashable,
    slots: list[Slot],
    lazy_slots: Lazy[list[Slot]],
    locks: list[FileLock],
) -> list[Task]:
    run = Runner(lazy=True)
    saved = [
        run.call(buffering.save_chunk, block, slots[0].copy.with_name(f"{uuid.uuid4().hex}.npy"))
        for block in blocks
    ]
    tasks = []
    for number, slot in enumerate(slots):
        for wanted in buffering.stored_regions(variable, slot, member, number):
            needed = [i for i, region in enumerate(regions) if buffering.overlap(region, wanted)]
            paths = [saved[i] for i in needed]
            covered = [regions[i] for i in needed]
            task = run.call(
                _write_buffered, paths, covered, wanted, variable.dims, member, lazy_slots, locks
            )
            tasks.append(task)
    return tasks


def _write_buffered(
    paths: list[Path],
    regions: list[Region],
    wanted: Region,
    dims: tuple[Hashable, ...],
    member: Hashable,
    slots: list[Slot],
    locks: list[FileLock],
) -> None:
    _write_chunk(buffering.gather(paths, regions, wanted), wanted, dims, member, slots, locks)


def _make_locks(file_count: int) -> list[FileLock]:
    """Locks for writing, each shared by several files. On a cluster they are given by name."""
    import dask

    if client := client_in_use():
        count = min(file_count, _LOCKS_FOR_A_THREAD * max(sum(client.nthreads().values()), 4))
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
    block = xr.Variable(dims, values)
    where = dict(zip(dims, region, strict=True))
    numbers = range(len(slots))[where.pop(member, slice(1))]
    start = zlib.crc32(repr((slots[0].name, region)).encode())
    lock_numbers = {number % len(locks) for number in numbers}
    needed = sorted(lock_numbers, key=lambda i: (i - start) % len(locks))

    def write(held_lock: int) -> None:
        for position, number in enumerate(numbers):
            if number % len(locks) == held_lock:
                part = block if member is None else block.isel({member: position})
                patching.write_block(slots[number], part, where)

    _call_under_locks(write, locks, needed)


def _call_under_locks(
    work: Callable[[int], None], locks: list[FileLock], needed: list[int]
) -> None:
    """Call `work` under each needed lock. A busy lock is put off to the end, and waited for."""
    queue = [(number, len(needed) == 1) for number in needed]
    for number, wait in queue:
        lock = locks[number]
        if isinstance(lock, str):
            from distributed import Lock

            lock = Lock(lock)
        if not lock.acquire(wait):
            queue.append((number, True))
            continue
        try:
            work(number)
        finally:
            lock.release()
