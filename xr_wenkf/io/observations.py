"""Open a file of observations, whatever its format."""

import os
from pathlib import Path

import xarray as xr

from xr_wenkf.io.dart import read_obs_sequence
from xr_wenkf.io.files import open_file
from xr_wenkf.io.tables import read_table
from xr_wenkf.observations.tables import unpacked, with_positions


def open_observations(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Read observations into a Dataset that `assimilate` takes.

    Parameters
    ----------
    path : path
        CF NetCDF or Zarr (gridded, point, time series or profile; padded or ragged), a CSV table,
        or a DART ``obs_seq`` file. The format is found from the contents.
    encoding, decimal, dayfirst : optional
        For a CSV table that leaves them in doubt: its encoding, its decimal mark, and whether
        01/02/2024 is in February.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous. The message names the line.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"No file matches {path}.")
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(64)
    binary = (
        path.is_dir() or start.startswith((b"CDF", b"\x89HDF")) or path.suffix in (".nc", ".nc4")
    )
    if not binary and b"obs_sequence" not in start:
        return with_positions(read_table(path, encoding, decimal, dayfirst))
    if (encoding, decimal, dayfirst) != (None, None, None):
        raise ValueError(f"encoding, decimal and dayfirst have no effect on {path}: it is no CSV.")
    if not binary:
        return read_obs_sequence(path)
    with open_file(path) as dataset:
        return with_positions(unpacked(dataset.load()))
