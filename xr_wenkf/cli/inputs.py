"""Open the members and the observations that the settings name."""

import contextlib
from pathlib import Path
from typing import Any

import xarray as xr

from xr_wenkf.cli.settings import READING, Settings
from xr_wenkf.io.files import expand_paths, natural_key
from xr_wenkf.io.members.opening import open_members
from xr_wenkf.io.observations.opening import is_scattered, join_tables, open_observations
from xr_wenkf.metadata.labels import add_labels
from xr_wenkf.observations.sets import Observations


def list_member_files(settings: Settings) -> list[Path]:
    """The members' files in natural order (mem2 before mem10), whatever the shell's was."""
    if not settings["files"]:
        raise ValueError(
            "No ensemble was given. Name its files before any flag, or set files in the TOML file."
        )
    return sorted(expand_paths(settings["files"]), key=natural_key)


def open_forecast(files: list[Path], settings: Settings, most_held: int = 0) -> xr.Dataset:
    """The members with their labels, in memory if they have at most `most_held` bytes."""
    ensemble = open_members(files, settings.get("grid"), settings.get("model"), most_held)
    if not settings["label"]:
        return ensemble
    result = add_labels(ensemble, settings["label"])
    result.set_close(ensemble.close)
    return result


def read_sets(settings: Settings) -> tuple[list[Settings], list[Observations]]:
    """Read the observation files. Points or profiles from one pattern are joined in one set."""
    each, sets = [], []
    for item in settings["observations"]:
        options, files = dict(item), expand_paths(item["file"])
        reading = {name: options.pop(name, None) for name in ("file", *READING)}
        del reading["file"]
        tables = [open_observations(file, **reading) for file in files]
        names = list(map(str, files))
        alone = {"error_covariance", "perturbations"} & set(options)
        if len(tables) > 1 and not alone and all(map(is_scattered, tables)):
            with contextlib.suppress(ValueError):  # files that do not join stay separate sets
                tables, names = [join_tables(tables, files)], [item["file"]]
        each += [item | {"file": file} for file in files]
        sets += [_make_set(*pair, **options) for pair in zip(tables, names, strict=True)]
    return each, sets


def _make_set(table: xr.Dataset, file: str, **options: Any) -> Observations:
    for key in {"error_covariance", "perturbations"} & set(options):
        if options[key] not in table.data_vars:
            raise ValueError(f"{key} = {options[key]!r} is not a variable of {file}.")
        table, options[key] = table.drop_vars(options[key]), table[options[key]]
    table.encoding["source"] = str(file)
    return Observations(table, **options)
