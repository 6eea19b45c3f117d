"""The files that `assimilate` writes: the analysis, its increments, and those beside them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xr_wenkf.analysis.report import Report
from xr_wenkf.cli.settings import Settings
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.io.members.writing import Pending, list_outputs, plan_members, plan_whole, store

STATES = "output", "increments"
EXTRAS = "diagnostics", "report", "carry"  # in the order that they appear in


def is_directory(output: str) -> bool:
    """Whether an output names a directory for the members' files, and not one file or store."""
    path = Path(output)
    return path.suffix != ".zarr" and (output.endswith(("/", "\\")) or path.is_dir())


def path_of(name: str, settings: Settings) -> Path | None:
    """The path of one of `EXTRAS`. A link to a carry file is followed, so that it stays a link."""
    if name not in settings:
        return None
    return Path(settings[name]).resolve() if name == "carry" else Path(settings[name])


def names_members(name: str, settings: Settings) -> bool:
    """Whether one of `STATES` is written in the members' layout.

    So are increments under a name with no suffix, with or without a slash after it.
    """
    is_bare = name == "increments" and not Path(settings[name]).suffix
    return is_bare or is_directory(settings[name])


def _describe(report: Report) -> str:
    return f"xr-wenkf: {'; '.join(report.notes())}"


class Outputs(NamedTuple):
    """The paths of each of `STATES` and `EXTRAS` that is asked for."""

    paths: dict[str, list[Path]]

    @classmethod
    def of(cls, forecast: xr.Dataset, settings: Settings) -> "Outputs":
        """The final paths."""
        paths = {}
        for name in filter(settings.__contains__, STATES):
            path = Path(settings[name])
            paths[name] = list_outputs(forecast, path) if names_members(name, settings) else [path]
        extras = {name: [own] for name in EXTRAS if paths and (own := path_of(name, settings))}
        return cls(paths | extras)

    @property
    def every(self) -> list[Path]:
        """All paths in one list."""
        return [path for own in self.paths.values() for path in own]

    def staged_as(self, temporary: Sequence[Path]) -> "Outputs":
        """The same outputs under the temporary names of `every`."""
        names = dict(zip(self.every, temporary, strict=True))
        return Outputs({name: [names[path] for path in own] for name, own in self.paths.items()})

    def write(
        self, states: dict[str, xr.Dataset], report: Lazy[Report], settings: Settings
    ) -> tuple[Report, dict[str, Pending]]:
        """Write the `states`, compute the report in the same pass, and add it to each history."""
        pending = {}
        for name, state in states.items():
            paths, is_zarr = self.paths[name], Path(settings[name]).suffix == ".zarr"
            if names_members(name, settings):
                pending[name] = plan_members(state, paths, name == "increments")
            else:
                pending[name] = plan_whole(state, paths[0], is_zarr)
        report = store(list(pending.values()), report, _describe)
        report.announce()
        return report, pending
