"""The commands `inspect` and `assimilate`."""

from collections import Counter
from pathlib import Path
from typing import Any

import xarray as xr

from xr_wenkf.analysis.calls import prepare, run
from xr_wenkf.analysis.memory import peak_bytes
from xr_wenkf.analysis.options import Options, checked_options
from xr_wenkf.analysis.report import Report, counted
from xr_wenkf.cli.review import Review
from xr_wenkf.cli.scheduling import computing
from xr_wenkf.cli.settings import ANALYSIS, READING, parsed_method
from xr_wenkf.diagnostics.innovations import table_of
from xr_wenkf.diagnostics.plots import require_matplotlib
from xr_wenkf.grids.detection import Geometry
from xr_wenkf.grids.labels import labelled
from xr_wenkf.io.ensemble import open_ensemble
from xr_wenkf.io.files import expanded, natural_key
from xr_wenkf.io.members import Compute, member_paths, store_members, store_whole
from xr_wenkf.io.observations import open_observations
from xr_wenkf.io.patching import update_header
from xr_wenkf.io.staging import check_outputs, staged
from xr_wenkf.observations.placement import Placement
from xr_wenkf.observations.sets import Observations

Settings = dict[str, Any]
_EXTRAS: tuple[str, ...] = ("diagnostics", "report")


def _member_files(settings: Settings) -> list[Path]:
    """In natural order, since the shell expands a pattern in another."""
    if not settings["files"]:
        raise ValueError("No ensemble was given. Name its files, or set files in the TOML file.")
    return sorted(expanded(settings["files"]), key=natural_key)


def _opened(files: list[Path], settings: Settings) -> xr.Dataset:
    ensemble = open_ensemble(files)
    if not settings["label"]:
        return ensemble
    result = labelled(ensemble, settings["label"])
    result.set_close(ensemble.close)
    return result


def inspect(settings: Settings) -> None:
    """Print the layout."""
    with _opened(_member_files(settings), settings) as ensemble:
        print(Geometry(ensemble).require_ensemble())


def assimilate(settings: Settings) -> None:
    """Analyse and write. Every output appears together, or none does."""
    files, given = _member_files(settings), {n: settings[n] for n in ANALYSIS if n in settings}
    if not settings["observations"]:
        raise ValueError("No observations were given. Name a file with --obs.")
    if "output" not in settings and not settings.get("dry_run"):
        raise ValueError("No output was given. Name a file or a directory/ with -o.")
    if "report" in settings:
        require_matplotlib()
    if "method" in given:
        given["method"] = parsed_method(given["method"])
    sets = [
        item | {"file": file}
        for item in settings["observations"]
        for file in expanded(item["file"])
    ]
    observations = [_observations(**item) for item in sets]
    with _opened(files, settings) as forecast:
        options = checked_options(Geometry(forecast).require_ensemble(), **given)
        finals = _outputs(forecast, settings)
        guard = finals, [*files, *(item["file"] for item in sets)], settings.get("overwrite", False)
        check_outputs(*guard)
        placed = prepare(forecast, observations, None)
        if settings.get("dry_run"):
            _print_plan(*placed, options)
            return
        outcome = run(forecast, placed, None, given, warn=False)
        outcome.analysis.attrs["history"] += _provenance(sets, settings["label"])
        cluster = settings.get("scheduler"), settings.get("workers"), settings.get("quiet", False)
        with computing(*cluster) as compute, staged(*guard) as paths:
            extras = {name: paths.pop() for name in _EXTRAS[::-1] if name in settings}
            report = _store(outcome.analysis, outcome.report, paths, settings, compute)
            if extras or not settings.get("quiet"):
                with open_ensemble(paths) as written:
                    review = Review(forecast, written, options.variables, placed[1])
                    if "diagnostics" in extras:
                        review.write_table(
                            extras["diagnostics"], Path(settings["diagnostics"]).suffix
                        )
                    if "report" in extras:
                        review.write_page(extras["report"])
    if not settings.get("quiet"):
        print(*report.notes(), review.summary(), f"wrote {settings['output']}", sep="\n")


def _observations(file: Path, **options: Any) -> Observations:
    table = open_observations(file, **{name: options.pop(name, None) for name in READING})
    for key in {"error_covariance", "perturbations"} & set(options):
        if options[key] not in table.data_vars:
            raise ValueError(f"{key} = {options[key]!r} is not a variable of {file}.")
        table, options[key] = table.drop_vars(options[key]), table[options[key]]
    return Observations(table, **options)


def _provenance(sets: list[Settings], labels: Settings) -> str:
    files = [
        " ".join([str(s["file"]), *(f"{k}={s[k]!r}" for k in READING if k in s)]) for s in sets
    ]
    return f"; read {', '.join(files)}" + (f"; labels {labels}" if labels else "")


def _is_directory(output: str) -> bool:
    return Path(output).suffix != ".zarr" and (
        output.endswith(("/", "\\")) or Path(output).is_dir()
    )


def _outputs(forecast: xr.Dataset, settings: Settings) -> list[Path]:
    """The analysis, then the diagnostics, then the report."""
    output = settings.get("output")
    if output is None:
        return []
    paths = member_paths(forecast, Path(output)) if _is_directory(output) else [Path(output)]
    return paths + [Path(settings[name]) for name in _EXTRAS if name in settings]


def _store(
    analysis: xr.Dataset, report: Any, paths: list[Path], settings: Settings, compute: Compute
) -> Report:
    """Write the analysis. What it chose and counted is known only then, and joins the history."""
    output = settings["output"]
    if _is_directory(output):
        report = store_members(analysis, paths, compute, report)
    else:
        report = store_whole(analysis, paths[0], Path(output).suffix == ".zarr", compute, report)
    report.announce()
    for path in paths:
        update_header(path, [], f"xr-wenkf: {'; '.join(report.notes())}")
    return report


def _print_plan(geometry: Geometry, placements: list[Placement], options: Options) -> None:
    table, peak = table_of(placements), peak_bytes(geometry, placements, options)
    print(geometry.layout)
    kinds, statuses = table["variable"].values, table.status.values
    for name in dict.fromkeys(kinds.tolist()):
        print(f"observations of {name}: {counted(Counter(statuses[kinds == name].tolist()))}")
    state = sum(geometry.dataset[name].nbytes for name in options.variables)
    print(f"memory: about {peak / 1e9:.2f} GB at the peak, for a state of {state / 1e9:.3g} GB")
