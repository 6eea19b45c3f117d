"""Open files of observations, whatever their format."""

import contextlib
import csv
import gzip
import itertools
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xr_wenkf.grids.projections import is_grid_mapping
from xr_wenkf.io.files import Paths, expand_paths, open_file
from xr_wenkf.io.formats import is_mitgcm
from xr_wenkf.io.netcdf import group_names
from xr_wenkf.io.observations import dart, delimited, ioda, ndbc
from xr_wenkf.io.observations.groups import choose_groups, with_inherited_coordinates
from xr_wenkf.io.products.description import Choice, Product, read_product, recognize, shipped
from xr_wenkf.io.products.reading import read_as
from xr_wenkf.io.text import read_text
from xr_wenkf.observations.ancillaries import attach_ancillaries
from xr_wenkf.observations.errors import MOST_DENSE_OBSERVATIONS
from xr_wenkf.observations.frames import unpack_ragged
from xr_wenkf.observations.locating.projected import in_degrees_alone
from xr_wenkf.observations.placement import MOST_OBSERVATIONS
from xr_wenkf.observations.positions import align_positions, with_positions, with_true_times
from xr_wenkf.observations.quality import is_flag, valid_values
from xr_wenkf.observations.quantities.copies import name_auxiliary
from xr_wenkf.observations.sets import PRODUCT

_ROWS = "observation"
_MEANINGS = "units", "standard_name", "flag_meanings", "flag_values", "flag_masks"
_MOST_UNZIPPED_BYTES = 2**32


class _ReadOptions(NamedTuple):
    encoding: str | None
    decimal: str | None
    dayfirst: bool | None
    group: str | None
    product: Product | None


def open_observations(
    path: Paths,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    group: str | None = None,
    product: Choice = None,
) -> xr.Dataset:
    """Read observations into a Dataset that `assimilate` takes.

    Parameters
    ----------
    path : path, glob pattern, or a list of these
        CF NetCDF or Zarr (gridded, point, time series or profile; padded or ragged), GRIB, a CSV
        table, or one of the products that the manual lists, such as Argo, GHRSST, IODA or MADIS.
        The format is found from the contents, and a file may be gzipped. Several files make one
        table along ``observation``.
    encoding, decimal, dayfirst : optional
        For a CSV table that leaves them in doubt: its encoding, its decimal mark, and whether
        01/02/2024 is in February.
    group : str, optional
        The group of a NetCDF-4 or HDF5 file that holds the observations, such as ``"PRODUCT"``.
        It is needed only if several groups hold values, or the root does too.
    product : str or path, optional
        A TOML file that describes the product, or the name of a shipped description. By default
        the one that fits is used, and ``"none"`` uses none.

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
    options = _ReadOptions(
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        group=group,
        product=read_product(product),
    )
    tables = [attach_ancillaries(_unzip_and_read(file, options)) for file in files]
    return tables[0] if len(tables) == 1 else join_tables(tables, files)


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def is_binary(path: Path) -> bool:
    """Whether a path holds NetCDF, Zarr, GRIB or MITgcm's records, or is named as if it did."""
    if is_mitgcm(path) and path.with_suffix(".meta").exists():
        return True
    named = path.is_dir() or path.suffix in (".nc", ".nc4")
    return named or _first_bytes(path).startswith((b"CDF", b"\x89HDF", b"GRIB"))


def _unzip_and_read(path: Path, options: _ReadOptions) -> xr.Dataset:
    if path.is_dir() or not _first_bytes(path).startswith(b"\x1f\x8b"):
        return _read(path, options)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / path.name.removesuffix(".gz")
        try:
            with gzip.open(path) as packed, plain.open("wb") as file:
                while block := packed.read(2**24):
                    file.write(block)
                    if file.tell() > _MOST_UNZIPPED_BYTES:
                        raise ValueError(f"{path} is over 4 GiB when unzipped. Unzip it first.")
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise ValueError(f"Cannot read {path}: it is truncated or damaged.") from None
        try:
            return _read(plain, options).load()
        except ValueError as problem:
            raise ValueError(str(problem).replace(str(plain), str(path))) from None


def _read(path: Path, options: _ReadOptions) -> xr.Dataset:
    encoding, decimal, dayfirst, group, product = options
    binary = is_binary(path)
    if not binary and group is not None:
        raise ValueError(f"group has no effect on {path}, which is not NetCDF-4 or HDF5.")
    if not binary and not dart.recognises(_first_bytes(path)):
        text = read_text(path, encoding)
        with _name_file_in_errors(path):
            if ndbc.recognises(text):
                return read_as(ndbc.read(text), product or shipped()["ndbc"])
            table = delimited.read(text, decimal, dayfirst, product.rename if product else {})
            return with_positions(_describe(table, product))
    if (encoding, decimal, dayfirst) != (None, None, None):
        raise ValueError(f"encoding, decimal and dayfirst have no effect on {path}, only on CSV.")
    if not binary:
        return read_as(dart.read(path), product or Product("DART"))
    names = group_names(path)
    if ioda.recognises(names) and group is None:
        table = ioda.read({name[1:]: _mask_invalid(_load(path, name)) for name in names})
        return read_as(table, product or shipped()["ioda"])
    chosen = [group] if path.is_dir() else choose_groups(path, names, group, product)
    tables = [_read_group(path, name, names, product) for name in chosen]
    return tables[0] if len(tables) == 1 else join_tables(tables, [path] * len(tables))


@contextlib.contextmanager
def _name_file_in_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as problem:
        raise ValueError(f"Cannot read {path}: {problem}") from None


def _describe(table: xr.Dataset, given: Product | None) -> xr.Dataset:
    """Apply the `given` description; or else the one that fits, unless one was applied already."""
    product = given or (None if PRODUCT in table.attrs else recognize(table))
    return read_as(table, product) if product else table


def _read_group(
    path: Path, group: str | None, names: list[str], product: Product | None
) -> xr.Dataset:
    table = _load(path, group)
    if group is not None:
        table = with_inherited_coordinates(table, path, group, names)
    with _name_file_in_errors(path):
        table = _describe(with_true_times(table), product)
    table = with_positions(align_positions(unpack_ragged(_mask_invalid(table))))
    # As a coordinate, a projection stays with a variable that is taken out of the table.
    projections = [
        name for name, variable in table.variables.items() if is_grid_mapping(variable.attrs)
    ]
    return table.set_coords(projections)


def _load(path: Path, group: str | None = None) -> xr.Dataset:
    with open_file(path, group) as table:
        count = max((variable.size for variable in table.variables.values()), default=0)
        if count > MOST_OBSERVATIONS:
            raise ValueError(
                f"{path} holds {count:,} values, past the limit of {MOST_OBSERVATIONS:,}."
            )
        # A square array may be an error covariance. Past its limit it is refused, so it stays lazy.
        for variable in table.variables.values():
            is_square = variable.ndim == 2 and variable.shape[0] == variable.shape[1]
            if is_square and len(variable) > MOST_DENSE_OBSERVATIONS:
                variable.data = variable.chunk("auto").data
            else:
                variable.load()
        return table


def _mask_invalid(table: xr.Dataset) -> xr.Dataset:
    """Make NaN of the values beyond their valid range, while their encoding is still known."""
    for name, values in list(with_positions(table).data_vars.items()):
        if values.dtype.kind == "f" and not is_flag(name, values.attrs):
            variable, valid = table.variables[name], valid_values(values)
            variable.data, variable.attrs = valid.data, valid.attrs
    return table


def is_scattered(table: xr.Dataset) -> bool:
    """Whether a table holds points or profiles, and not a grid."""
    later_dims = (dim for values in table.data_vars.values() for dim in values.dims[1:])
    return not any(dim in table.variables for dim in later_dims)


def join_tables(tables: Sequence[xr.Dataset], files: Sequence[Path]) -> xr.Dataset:
    """Concatenate the rows of several tables. A variable that one lacks is missing there."""
    seen: dict[object, tuple[object, Path]] = {}
    for table, file in zip(tables, files, strict=True):
        for (name, variable), key in itertools.product(table.variables.items(), _MEANINGS):
            meaning = None if key not in variable.attrs else str(variable.attrs[key])
            if meaning is None and key != "units":
                continue
            first, origin = seen.setdefault((name, key), (meaning, file))
            if first != meaning:
                verb = "is in" if key == "units" else f"has the {key}"
                raise ValueError(
                    f"{name!r} {verb} {meaning!r} in {file}, but {first!r} in {origin}. Open them "
                    "one by one, as separate sets."
                )
    rows = [_flatten(in_degrees_alone(table)) for table in tables]
    coords = {name for table in rows for name in table.coords}
    rows = [table.reset_coords() for table in rows]
    joined = xr.concat(rows, _ROWS, combine_attrs="override").set_coords(list(coords))
    return joined.assign_coords({PRODUCT: joined.attrs[PRODUCT]} if PRODUCT in joined.attrs else {})


def _flatten(table: xr.Dataset) -> xr.Dataset:
    columns = table.data_vars.values()  # of which an auxiliary one may be the largest
    sizes = max(
        columns, key=lambda column: (not name_auxiliary(column.name, column.attrs), column.size)
    ).sizes
    flat = {
        name: xr.Variable(
            _ROWS, variable.to_base_variable().set_dims(sizes).values.ravel(), variable.attrs
        )
        for name, variable in table.variables.items()
        if set(variable.dims) <= set(sizes)
        and name not in (_ROWS, PRODUCT)
        and not is_grid_mapping(variable.attrs)
    }
    return xr.Dataset(flat, attrs=table.attrs).set_coords(list(set(table.coords) & set(flat)))
