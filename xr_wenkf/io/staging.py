"""Lock the outputs of a run, write them under hidden names, and publish all of them or none."""

import contextlib
import errno
import os
import shutil
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import filelock

from xr_wenkf.io.formats import is_zarr
from xr_wenkf.io.publishing import publish, was_interrupted

_NEARLY_FULL = 2**20


class Target(NamedTuple):
    """An output as the user names it: a folder for the `members`' files, or one file or store."""

    path: Path
    members: Sequence[Path] = ()

    @property
    def files(self) -> Sequence[Path]:
        """The paths of all files that are written."""
        return self.members or [self.path]


def check_outputs(
    targets: Sequence[Target], inputs: Iterable[Path], overwrite: bool, renewed: Path | None = None
) -> None:
    """Refuse an output that is an input, or that exists and may not be replaced.

    One may be replaced with `overwrite`, if it is the file `renewed`, or after an interrupted run.
    """
    finals = _list_files(targets)
    if len({final.resolve() for final in finals}) < len(finals):
        raise ValueError(f"Two outputs have the same path, among {list(map(str, finals))}.")
    # An output may lie in a plain folder that is an input, such as one with grid files.
    inputs = {path.resolve() for path in inputs if is_zarr(path) or not path.is_dir()}
    holding_inputs = {folder for path in inputs for folder in path.parents}
    may_replace = overwrite or was_interrupted(finals, _name_run(finals))
    for final in finals:
        resolved = final.resolve()
        if resolved in holding_inputs or inputs & {resolved, *resolved.parents}:
            raise ValueError(f"The output {final} is an input, and an input is never replaced.")
        if final.is_dir() and not is_zarr(final):
            raise IsADirectoryError(f"The output {final} is a directory.")
        if final.exists() and not (may_replace or final == renewed):
            raise FileExistsError(f"{final} exists. To replace it, pass overwrite (--overwrite).")


@contextlib.contextmanager
def stage_outputs(
    targets: Sequence[Target],
    inputs: Collection[Path],
    overwrite: bool,
    renewed: Path | None = None,
) -> Iterator[list[Path]]:
    """Yield a draft's path for each file of `targets`. On failure, nothing is left or changed.

    Another run on one of the targets is refused until this block has ended.
    """
    finals = _list_files(targets)
    check_outputs(targets, inputs, overwrite, renewed)
    folders = list(dict.fromkeys(final.parent for final in finals))
    with contextlib.ExitStack() as stack:
        stack.enter_context(_make_folders(folders))
        for target in targets:
            stack.enter_context(_lock(target))
        check_outputs(targets, inputs, overwrite, renewed)  # another run may just have ended
        run_name = _name_run(finals)
        stage = stack.enter_context(_make_staging_folders(folders, run_name))
        drafts = [final.parent / stage / f"{final.name}.partial" for final in finals]
        with _explain_full_disk(folders):
            yield list(drafts)
            for draft in drafts:
                _flush(draft)
        publish(drafts, finals, run_name)


def _list_files(targets: Sequence[Target]) -> list[Path]:
    return [file for target in targets for file in target.files]


def _name_run(finals: Sequence[Path]) -> str:
    """A hash of the outputs' paths, which is the same if the run is repeated from any directory."""
    paths = sorted(os.fsencode(final.parent.resolve() / final.name) for final in finals)
    return f"{zlib.crc32(b':'.join(paths)):08x}"


@contextlib.contextmanager
def _make_folders(folders: Sequence[Path]) -> Iterator[None]:
    """Make the folders that are absent, and remove them again if they stay empty."""
    absent = {path for folder in folders for path in (folder, *folder.parents) if not path.exists()}
    try:
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for folder in sorted(absent, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def _lock(target: Target) -> Iterator[None]:
    """Hold a lock on an output. The system frees it if this process is killed."""
    if target.members:
        path = target.path / ".xr-wenkf.lock"
    else:
        path = target.path.with_name(f".{target.path.name}.lock")
    try:
        held = filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        message = f"Another run is writing {target.path}. Wait until it has ended."
        raise BlockingIOError(message) from None
    with held:
        try:
            yield
        finally:  # filelock notices if the file that it has locked is one that was just removed
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def _make_staging_folders(folders: Sequence[Path], run_name: str) -> Iterator[str]:
    """Make a hidden folder for drafts in each folder, in place of any that a killed run has left.

    Its name is unique, so that the tasks which such a run left on a cluster cannot write in it.
    """
    stage = f".xr-wenkf-{run_name}-{uuid.uuid4().hex[:8]}"
    try:
        for folder in folders:
            _remove_staging_folders(folder, run_name)
            (folder / stage).mkdir()
        yield stage
    finally:
        for folder in folders:
            # After one task has failed, others run on. They must not find the folder to refill it.
            with contextlib.suppress(OSError):
                (folder / stage).rename(folder / f"{stage}-ended")
            _remove_staging_folders(folder, run_name)


def _remove_staging_folders(folder: Path, run_name: str) -> None:
    for stage in folder.glob(f".xr-wenkf-{run_name}-*"):
        shutil.rmtree(stage, ignore_errors=True)


@contextlib.contextmanager
def _explain_full_disk(folders: Sequence[Path]) -> Iterator[None]:
    """Say so if a failure came from a full disk, which HDF5 reports only as "HDF error"."""
    try:
        yield
    except (OSError, RuntimeError) as problem:
        is_stated = getattr(problem, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        for folder in folders:
            if is_stated or shutil.disk_usage(folder).free < _NEARLY_FULL:
                message = f"No space left at {folder}: the disk or the quota is full"
                raise OSError(errno.ENOSPC, message) from problem
        raise


def _flush(path: Path) -> None:
    """Bring a draft to the disk. One that is absent is an error, before anything is renamed."""
    files = [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]
    for file in files:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
