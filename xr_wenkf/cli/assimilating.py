"""The command `assimilate`: open the inputs, call `analyse`, and write the outputs."""

import contextlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.driver import analyse
from xr_wenkf.analysis.options import Needs, Options, check_options, takes_a_single_state
from xr_wenkf.analysis.planning.build import make_plan, measure_plan
from xr_wenkf.analysis.stages import list_stages
from xr_wenkf.analysis.state import CycleState
from xr_wenkf.calls import as_ensemble, prepare, restore
from xr_wenkf.cli.inputs import list_member_files, open_forecast, read_sets
from xr_wenkf.cli.outputs import EXTRAS, STATES, Outputs, has_member_layout, path_of, read_back
from xr_wenkf.cli.review import Review, Table, format_table
from xr_wenkf.cli.scheduling import set_progress, use_cluster
from xr_wenkf.cli.settings import ANALYSIS, READING, Settings, parse_method
from xr_wenkf.cycling.carry_file import open_carry, write_carry
from xr_wenkf.cycling.step import CycleStep
from xr_wenkf.diagnostics.innovations import build_table
from xr_wenkf.diagnostics.matches import describe_matches
from xr_wenkf.diagnostics.plots import require_matplotlib
from xr_wenkf.diagnostics.verification import score_rows, score_withheld
from xr_wenkf.execution.limits import get_limits
from xr_wenkf.execution.memory import estimate_peak_bytes
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.files import expand_paths, natural_key
from xr_wenkf.io.formats import is_mitgcm
from xr_wenkf.io.members.opening import FIRST_MEMBER, SOURCES, open_ensemble, reopen, with_originals
from xr_wenkf.io.netcdf import CACHED
from xr_wenkf.io.staging import check_outputs, stage_outputs
from xr_wenkf.io.stamps import Stamp
from xr_wenkf.models.library import description_of
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.sets import Observations

# With any of these settings, even a small ensemble is opened lazily.
_LAZY_WITH = "scheduler", "workers", "dry_run", "archive", "recentre"


class _Inputs(NamedTuple):
    """What the command has opened."""

    forecast: xr.Dataset
    observations: list[Observations]
    observation_files: list[Settings]  # each with its options
    given: Keywords  # the arguments of `assimilate`
    stamps: list[Stamp]  # of the archive and the centre, which must not change during the run
    paths: list[Path]  # of all that is read


def assimilate(settings: Settings) -> None:
    """Run the command `assimilate`. Either every output file appears, or none does."""
    files = list_member_files(settings)
    _check_settings(settings)
    with set_progress(settings.get("quiet", False)), contextlib.ExitStack() as stack:
        summary = _assimilate(files, settings, stack)
    if summary and not settings.get("quiet"):
        print(*summary, sep="\n")


def _check_settings(settings: Settings) -> None:
    if not settings["observations"]:
        raise ValueError("No observations were given. Name a file with --obs.")
    writes = bool(set(STATES) & set(settings))
    if not (writes or settings.get("dry_run") or settings.get("verify")):
        raise ValueError("No output was given. Name a file or a directory/ with -o.")
    if not settings.get("dry_run"):
        for name in (*EXTRAS, "recentre"):
            has_analysis = "output" in settings if name == "report" else writes
            if name in settings and not has_analysis:
                verb = "needs" if name == "recentre" else "is written with"
                raise ValueError(f"--{name} {verb} an analysis. Name its file with -o.")
    if "folds" in settings and not settings.get("verify"):
        raise ValueError("--folds has no effect without --verify.")
    if "report" in settings:
        require_matplotlib()


def _open_inputs(files: list[Path], settings: Settings, stack: contextlib.ExitStack) -> _Inputs:
    given = {name: settings[name] for name in ANALYSIS if name in settings}
    if "method" in given:
        given["method"] = parse_method(given["method"])
    observation_files, observations = read_sets(settings)
    archive_files = (
        sorted(expand_paths(given["archive"]), key=natural_key) if given.get("archive") else []
    )
    # Building dask's graph would take longer than the analysis of a small state.
    # But a Zarr output takes its chunks from dask's, so it needs a lazy one.
    is_to_zarr = any(Path(settings.get(name, "")).suffix == ".zarr" for name in STATES)
    stays_lazy = is_to_zarr or any(map(settings.get, _LAZY_WITH))
    eager_bytes = 0 if stays_lazy else get_limits().kept_bytes
    forecast = stack.enter_context(open_forecast(files, settings, eager_bytes))
    model = description_of(forecast)
    is_like_forecast = model.has_layout or any(map(is_mitgcm, archive_files))
    open_archive = partial(reopen, model=model) if is_like_forecast else open_ensemble
    given["archive"] = stack.enter_context(open_archive(archive_files)) if archive_files else None
    if "recentre" in settings:
        given["recentre"] = stack.enter_context(reopen(expand_paths(settings["recentre"]), model))
    others = [given[name] for name in ("archive", "recentre") if given.get(name) is not None]
    stamps = [stamp for state in others for stamp in state.encoding[SOURCES].values()]
    paths = [*forecast.encoding[SOURCES], *(stamp.path for stamp in stamps)]
    paths += _list_other_inputs(observation_files, settings)
    return _Inputs(
        forecast=forecast,
        observations=observations,
        observation_files=observation_files,
        given=given,
        stamps=stamps,
        paths=paths,
    )


def _with_member_files(opened: xr.Dataset, ensemble: Ensemble, settings: Settings) -> xr.Dataset:
    """The forecast. A single state becomes one member, if it is to be written in its own layout."""
    is_by_member = any(has_member_layout(name, settings) for name in STATES if name in settings)
    if ensemble.member in opened.dims or not is_by_member:
        return opened
    first, stamps = opened.encoding[FIRST_MEMBER], opened.encoding[SOURCES]
    return with_originals(ensemble.dataset, ensemble.member, [first], stamps)


def _assimilate(files: list[Path], settings: Settings, stack: contextlib.ExitStack) -> list[str]:
    """Do the command's work, and return its summary. Closing `stack` publishes the outputs."""
    inputs = _open_inputs(files, settings, stack)
    ensemble = as_ensemble(inputs.forecast, takes_a_single_state(inputs.given))
    check_options(ensemble.layout, **inputs.given)  # before any output is locked
    data = _with_member_files(inputs.forecast, ensemble, settings)
    outputs = Outputs.of(data, settings)
    targets = list(outputs.targets.values())
    carry_file = path_of("carry", settings)
    overwrite = settings.get("overwrite", False)
    if settings.get("dry_run"):
        check_outputs(targets, inputs.paths, overwrite, renewed=carry_file)
    else:  # the carry is locked before it is read
        staged = stage_outputs(targets, inputs.paths, overwrite, renewed=carry_file)
        drafts = outputs.name_drafts(stack.enter_context(staged))
    step, state, window = None, None, None
    if carry_file:
        carry = stack.enter_context(open_carry(carry_file))
        step = CycleStep(carry, ensemble, carry_file, is_resumed=True)
        state, window = step.state, step.window
    forecast, placements, options = prepare(data, inputs.observations, inputs.given, window)
    if settings.get("dry_run"):
        _print_plan(forecast, placements, options, inputs.forecast.encoding[CACHED])
        return []
    stack.enter_context(use_cluster(settings.get("scheduler"), settings.get("workers")))
    scores = _verify(forecast, placements, options, state, settings)
    if not targets:
        return []

    needs = Needs(
        departures=bool(set(EXTRAS) & set(settings)) or not settings.get("quiet"),
        influence="report" in settings,
        increments="increments" in settings,
        computes_at_once=True,
    )
    stack.enter_context(progress.show(at_once=True))
    result = analyse(forecast, placements, options, state, needs)
    analysis = restore(data, result)
    analysis.attrs["history"] += _provenance(inputs.observation_files, settings)
    result, written = drafts.write(analysis, result, settings)
    for stamp in inputs.stamps:
        stamp.check()
    progress.stage("finishing the files")
    if not needs.departures:
        return []

    stored, cycles = None, None
    lines = []
    if "output" in written and (step or "report" in settings):
        stored = stack.enter_context(read_back(written["output"], forecast))
    if step:
        carry = step.conclude(result, options, placements, stored)
        write_carry(carry, drafts.paths["carry"][0])
        step.announce(carry, options)
        cycles = carry.history
        lines.append(step.describe())
    review = Review(placements, result.report, scores, cycles)
    for path in drafts.paths.get("diagnostics", ()):
        review.write_table(path, Path(settings["diagnostics"]).suffix)
    if stored is not None and "report" in settings:
        review.write_page(drafts.paths["report"][0], forecast, stored, options.variables)
    lines += [*result.report.notes(), review.summary()]
    return lines + [f"wrote {settings[name]}" for name in written]


def _list_other_inputs(observation_files: list[Settings], settings: Settings) -> list[Path]:
    """The files that are read beside the states."""
    named = [settings.get("config"), settings.get("model")]
    named += [obs_file.get(key) for obs_file in observation_files for key in ("file", "product")]
    grids = expand_paths(settings["grid"]) if "grid" in settings else []
    return [Path(name).expanduser() for name in named if name] + grids


def _verify(
    forecast: Ensemble,
    placements: list[Placement],
    options: Options,
    state: CycleState | None,
    settings: Settings,
) -> Table:
    """Print the scores at withheld sites, if asked to, and return them for the report."""
    if not settings.get("verify"):
        return []
    folds = settings.get("folds", 5)
    needs = Needs(computes_at_once=True)
    with progress.hide():
        scores = score_withheld(forecast, placements, options, folds, state, needs).compute()
    rows = score_rows(scores)
    print(format_table(rows))
    return rows


def _provenance(observation_files: list[Settings], settings: Settings) -> str:
    """What the history says of the files that were read, and of how they were read."""
    files = []
    for obs_file in observation_files:
        options = [f"{key}={obs_file[key]!r}" for key in READING if key in obs_file]
        files.append(" ".join([str(obs_file["file"]), *options]))
    others = {"labels": settings["label"]}
    others |= {name: settings.get(name) for name in ("archive", "model", "recentre")}
    stated = "".join(f"; {name} {setting}" for name, setting in others.items() if setting)
    return f"; read {', '.join(files)}{stated}"


def _print_plan(
    ensemble: Ensemble, placements: list[Placement], options: Options, cached_bytes: int
) -> None:
    table = build_table(placements, members=False)
    plans = (
        make_plan(ensemble, stage.observations, stage.options)
        for stage in list_stages(ensemble, placements, options)
    )
    peak = cached_bytes + max(estimate_peak_bytes(measure_plan(plan)) for plan in plans)
    print(ensemble.layout)
    print(*describe_matches(placements, table.compute()), sep="\n")
    size = sum(ensemble.dataset[name].nbytes for name in options.variables)
    print(f"memory: about {peak / 1e9:.2f} GB at the peak, for a state of {size / 1e9:.3g} GB")
