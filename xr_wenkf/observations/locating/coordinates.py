"""The coordinates of observed values, found by name or by role."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xr_wenkf.grids.fields import Data, declared_fills, is_lazy
from xr_wenkf.grids.meshes import is_in_radians
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.metadata.roles import is_sea_floor, role_of, stated_role
from xr_wenkf.metadata.units import conversion, in_degrees
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.geometry.stencil import Stencil


class Coordinates:
    """Finds and reads the coordinates of observed values, shaped to broadcast against them."""

    def __init__(self, values: xr.DataArray) -> None:
        self.name, self.dims, self.sizes = values.name, values.dims, dict(values.sizes)
        self.count, self.attrs = values.size, values.attrs
        self._values = values.variable
        coords = values.coords.variables.items()
        self.variables = {name: coord for name, coord in coords if not is_sea_floor(coord.attrs)}
        listed = values.encoding.get("coordinates") or values.attrs.get("coordinates", "")
        self._declared = {*str(listed).split(), *values.dims}  # the coordinates that the file names
        self.roles = {name: role_of(name, v.attrs) for name, v in self.variables.items()}
        self.used: list[Hashable] = []
        self.corners: Stencil | None = None  # of each value, once it is placed within a mesh
        self.missing: Array = np.zeros([1] * len(self.dims), bool)

    def find(self, names: Collection[Hashable], roles: Collection[str]) -> Hashable | None:
        """Find a coordinate by name, or failing that by role. Earlier names and roles win."""
        if named := [name for name in names if name in self.variables]:
            return named[0]
        for role in roles:
            choices = [name for name in self.variables if self.roles[name] == role]
            choices = [n for n in choices if stated_role(self.variables[n].attrs)] or choices
            choices = [name for name in choices if name in self._declared] or choices
            if not choices:
                continue
            first = self.variables[choices[0]]
            if any(not self.variables[name].equals(first) for name in choices[1:]):
                raise ValueError(
                    f"Each of {choices} could be the {role} of {self.name!r}. Drop one."
                )
            return choices[0]
        return None

    def shaped(self, dims: tuple[Hashable, ...], data: Data) -> Data:
        """An array on `dims`, ready to broadcast against the values."""
        if dims == self.dims:
            return data
        data = data.transpose([dims.index(dim) for dim in self.dims if dim in dims])
        return data[tuple(slice(None) if dim in dims else None for dim in self.dims)]

    def numbers(self, name: Hashable, units: object = None, required: bool = True) -> Array:
        """Read a coordinate in `units`. Gaps are NaN, and if `required` are noted in `missing`."""
        variable = self.variables[name]
        if variable.dtype.kind not in "iuf":
            raise ValueError(f"The coordinate {name!r} of {self.name!r} does not hold numbers.")
        values = np.asarray(self.shaped(variable.dims, variable.values))
        values = values if values.dtype.kind == "f" else values.astype(float)
        gaps = is_missing(values, declared_fills(variable))
        if required:
            self.missing = self.missing | gaps
        stored_units = variable.attrs.get("units")
        if str(units).lower().startswith("deg"):
            if not stored_units:
                stored_units = "radian" if is_in_radians(name) else None
            factor = in_degrees(stored_units) / in_degrees(units)
        else:
            factor = conversion(stored_units, units, f"the coordinate {name!r}")[0]
        self.used.append(name)
        return np.where(gaps, np.nan, values * factor)

    def by_row(self, variable: xr.Variable) -> Array:
        """Read a variable on some of the values' dimensions, as one entry an observation."""
        return self.flat(self.shaped(variable.dims, variable.values))

    def are_given(self) -> Array | bool:
        """Which observations have a value, flattened. Lazy ones are not read, and all count."""
        return True if self._values.chunks else self._values.notnull().values.reshape(-1)

    def counted(self, dim: Hashable) -> Array:
        """The indices 0, 1, 2 and so on along `dim`, shaped to broadcast against the values."""
        return self.shaped((dim,), np.arange(self.sizes[dim]))

    def flat(self, data: Data) -> Data:
        """Broadcast `data` against the values, and flatten it to one entry an observation."""
        if data.size == self.count:
            return data.reshape(-1)
        if data.size == 1 and not is_lazy(data):
            return data.reshape(1).repeat(self.count)
        return np.broadcast_to(data, tuple(self.sizes.values())).reshape(-1)
