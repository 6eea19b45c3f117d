"""Name the files that the members are written to."""

import glob
import os
import re
from pathlib import Path

from xr_wenkf.warning import warn


def member_paths(originals: list[Path], members: int, directory: Path) -> list[Path]:
    """Paths under `directory`: each original's name, with its folders if names clash.

    Without originals, the members are numbered.
    """
    if not originals:
        digits = max(len(str(members)), 3)
        names = [Path(f"member_{i:0{digits}}.nc") for i in range(1, members + 1)]
    elif len({file.name for file in originals}) == len(originals):
        names = [Path(file.name) for file in originals]
    else:
        common = os.path.commonpath([file.parent for file in originals])
        names = [file.relative_to(common) for file in originals]
    if stale := _find_stale(names, directory):
        warn(
            f"{directory} also holds files that are named like members, such as {min(stale)} "
            f"({len(stale)} in all). This run leaves them: remove any from an earlier ensemble."
        )
    return [directory / name for name in names]


def _find_stale(names: list[Path], directory: Path) -> set[Path]:
    """Files whose names differ only in their numbers from those that are about to be replaced."""
    replaced = (name for name in names if (directory / name).exists())
    stale = set()
    for pattern in {_without_numbers(name) for name in replaced}:
        candidates = directory.glob("*".join(map(glob.escape, pattern)))
        alike = (path.relative_to(directory) for path in candidates)
        stale |= {name for name in alike if _without_numbers(name) == pattern}
    return stale - set(names)


def _without_numbers(name: Path) -> tuple[str, ...]:
    return tuple(re.split(r"\d+", name.as_posix()))
