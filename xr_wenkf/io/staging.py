"""Write under temporary names, and rename only when every file is complete."""

import contextlib
import errno
import os
import shutil
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from xr_wenkf.io.formats import is_zarr

_RENAMING = "renaming"
_NEARLY_FULL = 2**20


def _stage_of(final: Path, finals: Sequence[Path]) -> Path:
    """The hidden directory for temporary outputs. A rerun uses the same one, and so clears it."""
    siblings = sorted(path.name for path in finals if path.parent == final.parent)
    return final.parent / f".xr-wenkf-{zlib.crc32(os.fsencode('/'.join(siblings))):08x}"


def _stages(finals: Sequence[Path]) -> dict[Path, Path]:
    one_in_each = {final.parent: final for final in finals}
    return {parent: _stage_of(final, finals) for parent, final in one_in_each.items()}


def check_outputs(
    finals: Sequence[Path], inputs: Iterable[Path], overwrite: bool, renewed: Path | None = None
) -> None:
    """Refuse to replace an input at all, and anything else unless asked or it is `renewed`."""
    if len({final.resolve() for final in finals}) < len(finals):
        raise ValueError(f"Two outputs have the same path, among {[str(f) for f in finals]}.")
    inputs = {path.resolve() for path in inputs}
    holding_inputs = {folder for path in inputs for folder in path.parents}
    interrupted = any((stage / _RENAMING).exists() for stage in _stages(finals).values())
    for final in finals:
        resolved = final.resolve()
        if resolved in holding_inputs or inputs & {resolved, *resolved.parents}:
            raise ValueError(f"The output {final} is an input, and an input is never replaced.")
        if final.is_dir() and not is_zarr(final):
            raise IsADirectoryError(f"The output {final} is a directory.")
        if final.exists() and not (overwrite or interrupted or final == renewed):
            raise FileExistsError(f"{final} exists. To replace it, pass overwrite (--overwrite).")


@contextlib.contextmanager
def stage_outputs(
    finals: Sequence[Path], inputs: Iterable[Path], overwrite: bool, renewed: Path | None = None
) -> Iterator[list[Path]]:
    """Yield a temporary path for each of `finals`. On failure, nothing is left or changed."""
    check_outputs(finals, inputs, overwrite, renewed)
    stages = _stages(finals)
    folders = {folder for parent in stages for folder in (parent, *parent.parents)}
    created = {folder for folder in folders if not folder.exists()}
    temporary = [stages[final.parent] / f"{final.name}.partial" for final in finals]
    try:
        for stage in stages.values():
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir(parents=True)
        yield list(temporary)
        for path in temporary:
            _flush(path)
        # The mark lets a rerun replace what a kill between two renames leaves behind.
        for stage in stages.values():
            (stage / _RENAMING).touch()
    except BaseException as problem:
        full = [parent for parent in stages if _is_full(parent, problem)]
        for stage in stages.values():
            shutil.rmtree(stage, ignore_errors=True)
        for folder in sorted(created, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()
        if full:
            raise OSError(
                errno.ENOSPC, f"No space left at {full[0]}: the disk or the quota is full"
            ) from problem
        raise
    for path, final in zip(temporary, finals, strict=True):
        if final.is_dir():
            final.rename(path.with_suffix(".old"))
        path.replace(final)
    for stage in stages.values():
        shutil.rmtree(stage)


def _is_full(folder: Path, problem: BaseException) -> bool:
    """Whether a failure came from a full disk, which HDF5 reports only as "HDF error"."""
    if getattr(problem, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return True
    failed = isinstance(problem, OSError | RuntimeError) and folder.exists()
    return failed and shutil.disk_usage(folder).free < _NEARLY_FULL


def _flush(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
