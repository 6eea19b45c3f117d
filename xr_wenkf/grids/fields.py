"""View a variable in canonical order, (member, *extra, z, y, x), and restore its stored order."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.planes import FieldMetadata
from xr_wenkf.metadata.masks import is_labelled
from xr_wenkf.metadata.roles import is_direction, is_intermittent, is_never_zero, marks_land
from xr_wenkf.metadata.units import period_of_units
from xr_wenkf.models.description import look_up
from xr_wenkf.numerics.arrays import Array, Line, Lines

Data = Any  # a NumPy or a dask array


def is_lazy(data: Data) -> bool:
    """Whether `data` is a dask array."""
    return hasattr(type(data), "dask") or hasattr(data, "dask")  # asking the type builds no graph


def declared_fills(variable: xr.Variable | xr.DataArray) -> tuple[float, ...]:
    """The fill values of a variable that was opened without masking them."""
    declared = (v for key, v in variable.attrs.items() if key in ("_FillValue", "missing_value"))
    return tuple(float(fill) for values in declared for fill in np.ravel(values))


def take(data: Data, index: Array, axis: int) -> Data:
    """`data.take(index, axis)`, by slices where it can: they copy nothing and keep graphs small."""
    steps = index[1:] - index[:-1]
    if len(index) == data.shape[axis] and not np.count_nonzero(steps - 1):
        return data
    step = -1 if len(steps) and (steps == -1).mean() > 0.5 else 1
    runs = np.split(index, np.flatnonzero(steps != step) + 1)
    before = (slice(None),) * axis
    if len(runs) > 3:
        return data[(*before, index)]
    parts = [data[(*before, slice(run.min(), run.max() + 1))] for run in runs]
    if step == -1:
        parts = [part[(*before, slice(None, None, -1))] for part in parts]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


@dataclass(frozen=True, eq=False)
class Field:
    """One variable of an Ensemble, as (member, *extra, *axes). A missing axis has length one."""

    ensemble: Ensemble
    name: Hashable
    grid: Grid
    axes: tuple[Axis | None, ...]
    extra: tuple[Hashable, ...]

    @classmethod
    def of(cls, ensemble: Ensemble, name: Hashable, roles: Sequence[str] | None = None) -> "Field":
        """View the variable `name` with the axes `roles`, by default those of its own grid."""
        grid = ensemble.grid(name) or Grid(())
        axes = grid.axes if roles is None else tuple(grid.axis(role) for role in roles)
        transformed = [dim for axis in axes if axis for dim in axis.stored_sizes]
        extra = tuple(dim for dim in ensemble.dims_of(name) if dim not in transformed)
        return cls(ensemble, name, grid, axes, extra)

    @cached_property
    def variable(self) -> xr.Variable:
        """The variable as it is stored."""
        return self.ensemble.dataset.variables[self.name]

    @cached_property
    def lines(self) -> Lines:
        """The size and periodicity of each axis."""
        return tuple(axis.line if axis else Line(1, False) for axis in self.axes)

    @property
    def extra_shape(self) -> tuple[int, ...]:
        """The sizes of the extra dimensions: those, such as time or level, that are no axis."""
        return tuple(self.variable.sizes[dim] for dim in self.extra)

    @cached_property
    def dims(self) -> tuple[Hashable, ...]:
        """The canonical dimensions, with None for one that the variable lacks."""
        grid_dims = (axis.dim if axis else None for axis in self.axes)
        return self.ensemble.member, *self.extra, *grid_dims

    def canonical(self, variable: xr.Variable | None = None) -> Data:
        """The data in canonical order: of this variable, or of one that broadcasts against it."""
        variable = self.variable if variable is None else variable
        if faces := self._faces:
            rest = {dim: size for dim, size in variable.sizes.items() if dim not in faces}
            faces_last = variable.to_base_variable().set_dims(rest | faces)
            flat = faces_last.data.reshape(*rest.values(), -1)
            variable = xr.Variable((*rest, self.dims[-1]), flat)
        order = [variable.dims.index(dim) for dim in self.dims if dim in variable.dims]
        data = variable.data.transpose(order)
        if data.ndim < len(self.dims):
            data = data[tuple(slice(None) if dim in variable.dims else None for dim in self.dims)]
        for number, axis in enumerate(self.axes, 1 + len(self.extra)):
            if axis and axis.dim in variable.dims:
                data = take(data, axis.order, number)
        return data

    def stored(self, data: Data, dims: Sequence[Hashable] | None = None) -> Data:
        """Put canonical `data` back in the file's order, on `dims` (by default the variable's)."""
        dims = self.variable.dims if dims is None else dims
        for number, axis in enumerate(self.axes, 1 + len(self.extra)):
            if axis:
                data = take(data, axis.restore, number)
        if any(dim not in dims for dim in self.dims):
            data = data[tuple(slice(None) if dim in dims else 0 for dim in self.dims)]
        present = [dim for dim in self.dims if dim in dims]
        if faces := self._faces:
            data = data.reshape(*data.shape[:-1], *faces.values())
            present[-1:] = faces
        return data.transpose([present.index(dim) for dim in dims])

    @property
    def _faces(self) -> dict[Hashable, int]:
        """For a cubed sphere, the sizes of its face, y and x dimensions. Otherwise empty."""
        last = self.axes[-1] if self.axes else None
        return last.sizes if last and len(last.sizes) > 1 else {}

    @property
    def ordered_dims(self) -> tuple[Hashable, ...]:
        """The stored dimensions, with the members first and the grid last."""
        return self.ensemble.member, *self.extra, *self.grid.dims

    @property
    def plane_shape(self) -> tuple[int, ...]:
        """The stored sizes of the members and of the grid, without the extra dimensions."""
        return tuple(self.variable.sizes[dim] for dim in (self.ensemble.member, *self.grid.dims))

    def active_cells(self) -> xr.Variable | None:
        """The cells that the field's mask variable marks for analysis; None without a mask."""
        if self.grid.mask is None:
            return None
        mask = self.ensemble.single(self.grid.mask).to_base_variable()
        unset = (mask == 0) | mask.isnull()
        active = unset if marks_land(self.grid.mask, mask.attrs) else ~unset
        others = [dim for dim in active.dims if dim not in self.variable.dims]
        return active.any(others) if others else active

    def active(self) -> Data | None:
        """`active_cells` in canonical order, with length one along the other dimensions."""
        active = self.active_cells()
        return None if active is None else self.canonical(active)

    def metadata(self) -> FieldMetadata:
        """The name, fill values and other facts that a task needs to interpret this field."""
        member = self.ensemble.member
        variables = self.ensemble.dataset.variables
        labels = variables[member].values if member in variables else None
        return FieldMetadata(
            name=str(self.name),
            member_labels=labels,
            fills=(*declared_fills(self.variable), *self.ensemble.model.fill),
            mask_is_certain=is_labelled(self.ensemble.labels, self.grid.mask),
            is_intermittent=is_intermittent(self.name, self.variable.attrs),
            is_never_zero=is_never_zero(self.name, self.variable.attrs),
            period=self.period,
        )

    @cached_property
    def period(self) -> float | None:
        """The period of an angle, by the description or by the name and units; else None."""
        if ends := look_up(self.name, self.ensemble.model.angles):
            return ends[1] - ends[0]
        attrs = self.variable.attrs
        return period_of_units(attrs) if is_direction(self.name, attrs) else None

    def poles(self) -> Array:
        """True for the rows (points along y) that lie at a pole."""
        if len(self.axes) < 2 or not (self.axes[-2] and self.axes[-1]):
            return np.zeros(0, bool)
        y, x = self.axes[-2], self.axes[-1]
        return (y.kind == "latitude" and x.kind == "longitude") & (np.abs(y.values) > 90 - 1e-5)
