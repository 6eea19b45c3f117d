"""The files that `assimilate` writes: the analysis, its increments, and those beside them."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xr_wenkf.analysis.increments import as_increments
from xr_wenkf.analysis.report import Report
from xr_wenkf.analysis.result import Result
from xr_wenkf.analysis.state import Feedback
from xr_wenkf.cli.settings import Settings
from xr_wenkf.containers import replace_variables
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.members.opening import reopen
from xr_wenkf.io.members.writing import Pending, list_outputs, plan_members, plan_whole, store
from xr_wenkf.io.staging import Target
from xr_wenkf.metadata.dimensions import member_dimension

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


def has_member_layout(name: str, settings: Settings) -> bool:
    """Whether one of `STATES` is written in the members' layout.

    A directory is. For increments, any name without a suffix counts as one.
    """
    is_bare = name == "increments" and not Path(settings[name]).suffix
    return is_bare or is_directory(settings[name])


def _describe(summary: tuple[Report, Feedback]) -> str:
    report, _ = summary
    return f"xr-wenkf: {'; '.join(report.notes())}"


class Outputs(NamedTuple):
    """The Target of each of `STATES` and `EXTRAS` that is asked for."""

    targets: dict[str, Target]

    @classmethod
    def of(cls, forecast: xr.Dataset, settings: Settings) -> "Outputs":
        """The final paths."""
        targets = {}
        for name in filter(settings.__contains__, STATES):
            path = Path(settings[name])
            members = list_outputs(forecast, path) if has_member_layout(name, settings) else ()
            targets[name] = Target(path, members)
        if targets:
            targets |= {name: Target(file) for name in EXTRAS if (file := path_of(name, settings))}
        return cls(targets)

    def name_drafts(self, drafts: Sequence[Path]) -> "Drafts":
        """Share out the paths that `stage_outputs` gave for all targets."""
        remaining = iter(drafts)
        return Drafts(
            {name: [next(remaining) for _ in target.files] for name, target in self.targets.items()}
        )


class Drafts(NamedTuple):
    """The hidden paths that each output is written to."""

    paths: dict[str, list[Path]]

    def write(
        self, analysis: xr.Dataset, result: Result, settings: Settings
    ) -> tuple[Result, dict[str, Pending]]:
        """Write the `STATES`, and compute the report and the feedback in the same pass."""
        pending = {}
        for name in (name for name in STATES if name in settings):
            state = analysis if name == "output" else as_increments(analysis, result.increments)
            paths = self.paths[name]
            if has_member_layout(name, settings):
                pending[name] = plan_members(state, paths, increments=name == "increments")
            else:
                is_zarr = Path(settings[name]).suffix == ".zarr"
                pending[name] = plan_whole(state, paths[0], is_zarr)
        report, feedback = store(list(pending.values()), result.summarize(), _describe)
        report.announce()
        return replace(result, report=report, feedback=feedback), pending


@contextlib.contextmanager
def read_back(written: Pending, forecast: Ensemble) -> Iterator[xr.Dataset]:
    """The forecast's Dataset with the values and the history that the new files hold."""
    with reopen(written.paths, forecast.model) as stored:
        if (member := member_dimension(stored)) not in (forecast.member, None):
            stored = stored.rename({member: forecast.member})
        old, new = forecast.dataset.variables, stored.variables
        values = {
            name: old[name].copy(data=new[name].set_dims(old[name].sizes).data)
            for name in forecast.layout.variables
        }
        history = stored.attrs.get("history", "")
        yield replace_variables(forecast.dataset, values).assign_attrs(history=history)
