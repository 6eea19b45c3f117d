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


def open_forecast(files: list[Path], settings: Settings, eager_bytes: int = 0) -> xr.Dataset:
    """The members with their labels, in memory if they are smaller than `eager_bytes`."""
    ensemble = open_members(files, settings.get("grid"), settings.get("model"), eager_bytes)
    if not settings["label"]:
        return ensemble
    labelled = add_labels(ensemble, settings["label"])
    labelled.set_close(ensemble.close)
    return labelled


def read_sets(settings: Settings) -> tuple[list[Settings], list[Observations]]:
    """Read the observations, and return the settings of each file and the sets.

    Points or profiles from one pattern are joined in one set.
    """
    by_file, sets = [], []
    for set_settings in settings["observations"]:
        pattern = set_settings["file"]
        files = expand_paths(pattern)
        reading = {name: set_settings.get(name) for name in READING}
        options = {
            name: set_settings[name] for name in set_settings if name not in ("file", *READING)
        }
        tables = [open_observations(file, **reading) for file in files]
        names = list(map(str, files))
        must_stay_apart = {"error_covariance", "perturbations"} & set(options)
        if len(tables) > 1 and not must_stay_apart and all(map(is_scattered, tables)):
            with contextlib.suppress(ValueError):  # files that do not join stay separate sets
                tables = [join_tables(tables, files)]
                names = [pattern]
        by_file += [set_settings | {"file": file} for file in files]
        for table, name in zip(tables, names, strict=True):
            sets.append(_make_set(table, name, **options))
    return by_file, sets


def _make_set(table: xr.Dataset, file: str, **options: Any) -> Observations:
    for key in {"error_covariance", "perturbations"} & set(options):
        if options[key] not in table.data_vars:
            raise ValueError(f"{key} = {options[key]!r} is not a variable of {file}.")
        name = options[key]
        options[key] = table[name]
        table = table.drop_vars(name)
    table.encoding["source"] = str(file)
    return Observations(table, **options)
