"""Convert a pandas DataFrame, or CF ragged arrays, to a plain Dataset of observations."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr


def split_heading(heading: str) -> tuple[str, str | None]:
    """Split a heading such as "t (degC)", or THREDDS's t[unit="K"], into name and units."""
    match = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", heading)
    return (match[1], re.sub(r'^units?="?|"$', "", match[2].strip())) if match else (heading, None)


def from_frame(frame: pd.DataFrame) -> xr.Dataset:
    """A table as a Dataset along `observation`. A named index counts as columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = {}
    for heading, column in (frame.reset_index(named) if named else frame).items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            data = column.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy()
        elif pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            data = column.to_numpy(float, na_value=np.nan)
        else:
            data = column.infer_objects().to_numpy()
        name, units = split_heading(heading) if isinstance(heading, str) else (heading, None)
        if name in columns:
            raise ValueError(f"The table has two columns named {name!r}.")
        columns[name] = "observation", data, {"units": units} if units else {}
    return xr.Dataset(columns)


def unpack_ragged(table: xr.Dataset) -> xr.Dataset:
    """Flatten CF ragged arrays, so that every sample carries its station's values."""
    for attribute in ("instance_dimension", "sample_dimension"):
        unpacked: set[Hashable] = set()
        for name in [n for n, v in table.variables.items() if attribute in v.attrs]:
            link = table.variables[name]
            linked_dim = link.attrs[attribute]
            if link.dims[0] in unpacked:
                raise ValueError(
                    f"The ragged array {name!r} has a second dimension of samples, which is not "
                    "read. Keep the variables on one such dimension, and pass that Dataset."
                )
            numbers = np.nan_to_num(link.values, nan=-1).astype(int)
            size = table.sizes.get(linked_dim, 0)
            if attribute == "sample_dimension":
                instances, samples = link.dims[0], linked_dim
                index = np.repeat(np.arange(link.size), numbers.clip(0))
                kept = np.arange(len(index))
                fits = len(index) <= size
            else:
                instances, samples = linked_dim, link.dims[0]
                kept = np.flatnonzero(numbers >= 0)
                index = numbers[kept]
                fits = numbers.max(initial=0) < size
            if not fits:
                raise ValueError(
                    f"The ragged array {name!r} points beyond the dimension {linked_dim!r}."
                )
            table = table.drop_vars([name]).isel({samples: kept})
            if instances in table.dims:
                table = table.isel({instances: xr.Variable(samples, index)})
            if attribute == "sample_dimension":
                unpacked.add(samples)
    return table
