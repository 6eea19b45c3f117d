"""The commands `inspect` and `assimilate`."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xr_wenkf import progress
from xr_wenkf.analysis.options import Options, check_options, takes_a_single_state
from xr_wenkf.analysis.planning.build import list_stages, make_plan, measure_plan
from xr_wenkf.analysis.report import Report
from xr_wenkf.calls import as_ensemble, prepare, run_analysis
from xr_wenkf.cli.review import Review, Table, format_table
from xr_wenkf.cli.scheduling import set_progress, use_cluster
from xr_wenkf.cli.settings import ANALYSIS, READING, Settings, parse_method
from xr_wenkf.diagnostics.innovations import build_table
from xr_wenkf.diagnostics.plots import require_matplotlib
from xr_wenkf.diagnostics.understanding import describe_matches, describe_table
from xr_wenkf.diagnostics.verification import score_rows, score_withheld
from xr_wenkf.execution.memory import estimate_peak_bytes
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.files import expand_paths, natural_key, open_file
from xr_wenkf.io.groups import group_names
from xr_wenkf.io.members.opening import FILE_COORDINATE, open_ensemble
from xr_wenkf.io.members.patching import update_header
from xr_wenkf.io.members.writing import member_paths, store_members, store_whole
from xr_wenkf.io.observations import ioda
from xr_wenkf.io.observations.opening import is_binary, is_scattered, join_tables, open_observations
from xr_wenkf.io.observations.products import is_product
from xr_wenkf.io.staging import check_outputs, stage_outputs
from xr_wenkf.io.storage import CACHED
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.metadata.labels import add_labels
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.sets import Observations

_EXTRAS: tuple[str, ...] = ("diagnostics", "report")


def _member_files(settings: Settings) -> list[Path]:
    """The members' files in natural order (mem2 before mem10), whatever the shell's was."""
    if not settings["files"]:
        raise ValueError(
            "No ensemble was given. Name its files before any flag, or set files in the TOML file."
        )
    return sorted(expand_paths(settings["files"]), key=natural_key)


def _open_members(files: list[Path], settings: Settings) -> xr.Dataset:
    ensemble = open_ensemble(files, grid=settings.get("grid"))
    if not settings["label"]:
        return ensemble
    result = add_labels(ensemble, settings["label"])
    result.set_close(ensemble.close)
    return result


def _open_archive(files: list[Path]) -> contextlib.AbstractContextManager[xr.Dataset | None]:
    return open_ensemble(files) if files else contextlib.nullcontext()


def inspect(settings: Settings) -> None:
    """Print the layout, and how any observations meet it; or what a file of observations holds."""
    files = _member_files(settings)
    if not settings["observations"] and _are_observations(files, settings):
        print("No ensemble dimension was found, so this is read as observations.")
        print(describe_table(open_observations(files, **{n: settings.get(n) for n in READING})))
        return
    with _open_members(files, settings) as ensemble:
        print(Ensemble(ensemble).require_ensemble())
        if groups := group_names(files[0]):
            print(f"groups, which are copied and not analysed: {', '.join(groups)}")
        if observations := _read_sets(settings)[1]:
            placements = prepare(ensemble, observations, None)[1]
            table = build_table(placements, members=False).compute()
            print(*describe_matches(placements, table), sep="\n")


def _are_observations(files: list[Path], settings: Settings) -> bool:
    """Whether files are observations: text, a product, CF points, or one without members."""
    if settings["label"] or "grid" in settings:
        return False
    if not is_binary(files[0]) or ioda.recognises(group_names(files[0])):
        return True
    with open_file(files[0]) as first:
        known = is_product(first) or "featureType" in first.attrs
        return known or (len(files) == 1 and member_dimension(first) is None)


def assimilate(settings: Settings) -> None:
    """Run the command `assimilate`. Either every output file appears, or none does."""
    with set_progress(settings.get("quiet", False)):
        _assimilate(settings)


def _assimilate(settings: Settings) -> None:
    files, given = _member_files(settings), {n: settings[n] for n in ANALYSIS if n in settings}
    if not settings["observations"]:
        raise ValueError("No observations were given. Name a file with --obs.")
    if "output" not in settings and not (settings.get("dry_run") or settings.get("verify")):
        raise ValueError("No output was given. Name a file or a directory/ with -o.")
    if "output" not in settings and not settings.get("dry_run") and set(_EXTRAS) & set(settings):
        raise ValueError("--report and --diagnostics describe an analysis. Name its file with -o.")
    if "folds" in settings and not settings.get("verify"):
        raise ValueError("--folds has no effect without --verify.")
    if "report" in settings:
        require_matplotlib()
    if "method" in given:
        given["method"] = parse_method(given["method"])
    sets, observations = _read_sets(settings)
    past = sorted(expand_paths(given["archive"]), key=natural_key) if given.get("archive") else []
    with _open_members(files, settings) as opened, _open_archive(past) as given["archive"]:
        single = takes_a_single_state(given)
        ensemble, forecast = as_ensemble(opened, single), opened
        options = check_options(ensemble.layout, **given)
        if ensemble.member not in opened.dims and _is_directory(settings.get("output", "-")):
            copied = {FILE_COORDINATE: ([ensemble.member], [str(files[0].absolute())])}
            forecast = ensemble.dataset.assign_coords(copied)
        finals = _outputs(forecast, settings)
        inputs = [*files, *past, *(item["file"] for item in sets), settings.get("grid")]
        guard = finals, list(map(Path, filter(None, inputs))), settings.get("overwrite", False)
        check_outputs(*guard)
        ensemble, placements = prepare(forecast, observations, None, single=single)
        if settings.get("dry_run"):
            _print_plan(ensemble, placements, options, opened.encoding[CACHED])
            return
        is_reviewed = bool(set(_EXTRAS) & set(settings)) or not settings.get("quiet")
        options = replace(options, influence="report" in settings, departures=is_reviewed)
        with use_cluster(settings.get("scheduler"), settings.get("workers")):
            verified = _verify(ensemble, placements, options, settings)
            if "output" not in settings:
                return
            analysis, report = run_analysis(forecast, ensemble, placements, options, given)
            analysis.attrs["history"] += _provenance(sets, settings)
            with progress.show(at_once=True), stage_outputs(*guard) as paths:
                extras = {name: paths.pop() for name in _EXTRAS[::-1] if name in settings}
                report = _store(analysis, report, paths, settings["output"])
                progress.stage("finishing the files")
                if not is_reviewed:
                    return
                review = Review(placements, report, verified)
                if "diagnostics" in extras:
                    review.write_table(extras["diagnostics"], Path(settings["diagnostics"]).suffix)
                if "report" in extras:
                    with open_ensemble(paths) as written:
                        review.write_page(extras["report"], ensemble, written, options.variables)
    if not settings.get("quiet"):
        print(*report.notes(), review.summary(), f"wrote {settings['output']}", sep="\n")


def _verify(
    ensemble: Ensemble, placements: list[Placement], options: Options, settings: Settings
) -> Table:
    """Print the scores at withheld sites, if asked to, and return them for the report."""
    if not settings.get("verify"):
        return []
    with progress.hide():
        scores = score_withheld(ensemble, placements, options, settings.get("folds", 5)).compute()
    print(format_table(rows := score_rows(scores)))
    return rows


def _read_sets(settings: Settings) -> tuple[list[Settings], list[Observations]]:
    """Read the observation files. Points or profiles from one pattern are joined in one set."""
    each, sets = [], []
    for item in settings["observations"]:
        options, files = dict(item), expand_paths(item["file"])
        reading = {name: options.pop(name, None) for name in ("file", *READING)}
        del reading["file"]
        tables = [open_observations(file, **reading) for file in files]
        alone = {"error_covariance", "perturbations"} & set(options)
        if len(tables) > 1 and not alone and all(map(is_scattered, tables)):
            with contextlib.suppress(ValueError):  # files that do not join stay separate sets
                tables = [join_tables(tables, files)]
        each += [item | {"file": file} for file in files]
        sets += [_make_set(table, item["file"], **options) for table in tables]
    return each, sets


def _make_set(table: xr.Dataset, file: str, **options: Any) -> Observations:
    for key in {"error_covariance", "perturbations"} & set(options):
        if options[key] not in table.data_vars:
            raise ValueError(f"{key} = {options[key]!r} is not a variable of {file}.")
        table, options[key] = table.drop_vars(options[key]), table[options[key]]
    return Observations(table, **options)


def _provenance(sets: list[Settings], settings: Settings) -> str:
    words = ([str(s["file"]), *(f"{k}={s[k]!r}" for k in READING if k in s)] for s in sets)
    files = map(" ".join, words)
    others = {"labels": settings["label"], "archive": settings.get("archive")}
    return f"; read {', '.join(files)}" + "".join(f"; {k} {v}" for k, v in others.items() if v)


def _is_directory(output: str) -> bool:
    path = Path(output)
    return path.suffix != ".zarr" and (output.endswith(("/", "\\")) or path.is_dir())


def _outputs(forecast: xr.Dataset, settings: Settings) -> list[Path]:
    """The paths to write: the analysis files, then any diagnostics table, then any report."""
    output = settings.get("output")
    if output is None:
        return []
    paths = member_paths(forecast, Path(output)) if _is_directory(output) else [Path(output)]
    return paths + [Path(settings[name]) for name in _EXTRAS if name in settings]


def _store(analysis: xr.Dataset, report: Lazy[Report], paths: list[Path], output: str) -> Report:
    """Write the analysis, compute its report in the same pass, and add that to each history."""
    if _is_directory(output):
        report = store_members(analysis, paths, report)
    else:
        report = store_whole(analysis, paths[0], Path(output).suffix == ".zarr", report)
    report.announce()
    for path in paths:
        update_header(path, f"xr-wenkf: {'; '.join(report.notes())}")
    return report


def _print_plan(
    ensemble: Ensemble, placements: list[Placement], options: Options, cached: int
) -> None:
    table = build_table(placements, members=False)
    plans = (make_plan(ensemble, *stage) for stage in list_stages(placements, options))
    peak = cached + max(estimate_peak_bytes(measure_plan(plan)) for plan in plans)
    print(ensemble.layout)
    print(*describe_matches(placements, table.compute()), sep="\n")
    state = sum(ensemble.dataset[name].nbytes for name in options.variables)
    print(f"memory: about {peak / 1e9:.2f} GB at the peak, for a state of {state / 1e9:.3g} GB")
