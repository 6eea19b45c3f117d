"""Open files of observations, whatever their format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.containers import RANGE_ATTRIBUTES
from xr_wenkf.io.files import Paths, expand_paths, open_file
from xr_wenkf.io.groups import group_names
from xr_wenkf.io.observations import dart, delimited, ioda, ndbc
from xr_wenkf.io.observations.products import as_cf
from xr_wenkf.io.text import read_text
from xr_wenkf.observations.frames import unpack_ragged
from xr_wenkf.observations.placement import MOST_OBSERVATIONS
from xr_wenkf.observations.quality import is_flag, without_invalid
from xr_wenkf.observations.tables import with_positions

_ROWS = "observation"


def open_observations(
    path: Paths,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Read observations into a Dataset that `assimilate` takes.

    Parameters
    ----------
    path : path, glob pattern, or a list of these
        CF NetCDF or Zarr (gridded, point, time series or profile; padded or ragged), Argo, GHRSST,
        IODA, GRIB, a DART ``obs_seq`` file, NDBC text or a CSV table. The format is found from the
        contents. Several files make one table along ``observation``.
    encoding, decimal, dayfirst : optional
        For a CSV table that leaves them in doubt: its encoding, its decimal mark, and whether
        01/02/2024 is in February.

    Raises
    ------
    ValueError
        If a file is damaged or ambiguous. The message names the line.

    Examples
    --------
    >>> import xr_wenkf as wk
    >>> wk.open_observations("sample_data/stations.csv").sizes["observation"]
    600
    """
    files = expand_paths(path)
    tables = [_read(file, encoding, decimal, dayfirst) for file in files]
    return tables[0] if len(tables) == 1 else join_tables(tables, files)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def is_binary(path: Path) -> bool:
    """Whether a path holds NetCDF, Zarr or GRIB, or is named as if it did."""
    named = path.is_dir() or path.suffix in (".nc", ".nc4")
    return named or _start(path).startswith((b"CDF", b"\x89HDF", b"GRIB"))


def _read(
    path: Path, encoding: str | None, decimal: str | None, dayfirst: bool | None
) -> xr.Dataset:
    binary = is_binary(path)
    if not binary and not dart.recognises(_start(path)):
        if not ndbc.recognises(text := read_text(path, encoding)):
            return with_positions(delimited.read(path, text, decimal, dayfirst))
        try:
            return ndbc.read(text)
        except ValueError as problem:
            raise ValueError(f"Cannot read {path}: {problem}") from None
    if (encoding, decimal, dayfirst) != (None, None, None):
        raise ValueError(f"encoding, decimal and dayfirst have no effect on {path}, only on CSV.")
    if not binary:
        return dart.read(path)
    if ioda.recognises(groups := group_names(path)):
        return ioda.read({name[1:]: _load(path, name) for name in groups})
    return with_positions(unpack_ragged(as_cf(_load(path))))


def _load(path: Path, group: str | None = None) -> xr.Dataset:
    with open_file(path, group) as table:
        count = max((variable.size for variable in table.variables.values()), default=0)
        if count > MOST_OBSERVATIONS:
            raise ValueError(
                f"{path} holds {count:,} values, past the limit of {MOST_OBSERVATIONS:,}."
            )
        table = table.load()
    for name, values in list(with_positions(table).data_vars.items()):
        if values.dtype.kind == "f" and not is_flag(name, values.attrs):
            variable = table.variables[name]
            variable.data = without_invalid(values)
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRIBUTES}
    return table


def is_scattered(table: xr.Dataset) -> bool:
    """Whether a table holds points or profiles, and not a grid."""
    later_dims = (dim for values in table.data_vars.values() for dim in values.dims[1:])
    return not any(dim in table.variables for dim in later_dims)


def join_tables(tables: Sequence[xr.Dataset], files: Sequence[Path]) -> xr.Dataset:
    """Concatenate the rows of several tables. A variable that one lacks is missing there."""
    units: dict[object, tuple[object, Path]] = {}
    for table, file in zip(tables, files, strict=True):
        for name, variable in table.variables.items():
            own = variable.attrs.get("units")
            if units.setdefault(name, (own, file))[0] != own:
                raise ValueError(
                    f"{name!r} is in {own!r} in {file}, but in {units[name][0]!r} in "
                    f"{units[name][1]}. Open them one by one, as separate sets."
                )
    rows = list(map(_flatten, tables))
    coords = {name for table in rows for name in table.coords}
    rows = [table.reset_coords() for table in rows]
    return xr.concat(rows, _ROWS, combine_attrs="override").set_coords(list(coords))


def _flatten(table: xr.Dataset) -> xr.Dataset:
    sizes = max(table.data_vars.values(), key=np.size).sizes
    columns = {
        name: xr.Variable(_ROWS, v.to_base_variable().set_dims(sizes).values.ravel(), v.attrs)
        for name, v in table.variables.items()
        if set(v.dims) <= set(sizes) and name != _ROWS and "grid_mapping_name" not in v.attrs
    }
    return xr.Dataset(columns, attrs=table.attrs).set_coords(list(set(table.coords) & set(columns)))
