"""Find the member dimension and each variable's grid, from labels, CF metadata and names."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from xr_wenkf.grids.axes import Axis, coordinate_axis, index_axis
from xr_wenkf.grids.copies import count_copies
from xr_wenkf.grids.curvilinear import Surface, runs_backward, with_seam, wrap_degrees
from xr_wenkf.grids.healpix import with_healpix_positions
from xr_wenkf.grids.layout import Grid, Layout
from xr_wenkf.grids.level_variables import LevelVariable, find_level_variables
from xr_wenkf.grids.meshes import Meshes, NoGridError
from xr_wenkf.grids.positions import Pair, choose_positions, surface_dims
from xr_wenkf.metadata.dimensions import Dimensions
from xr_wenkf.metadata.masks import mask_name, mask_names
from xr_wenkf.metadata.roles import AXIS_OF, VERTICAL, role_of_name
from xr_wenkf.metadata.units import in_degrees
from xr_wenkf.models.description import matches

MOST_MEMBERS = 10_000
_MOST_PARAMETER_VALUES = 1000


class Ensemble(Dimensions):
    """A Dataset, with its member dimension and each variable's grid detected on demand.

    With `gridless`, it may hold parameters alone.
    """

    def __init__(self, dataset: xr.Dataset, gridless: bool = False) -> None:
        super().__init__(dataset)
        self._gridless = gridless
        self._grids: dict[tuple[object, ...], Grid] = {}
        self._grid_of: dict[Hashable, Grid | None] = {}
        self.surface_is_last: dict[Hashable, bool] = {}  # a cache for grids.direction, by dimension

    def grid(self, name: Hashable) -> Grid | None:
        """The grid of a variable, or None where it has no horizontal dimension."""
        if name not in self._grid_of:
            self._grid_of[name] = self._masked_grid(name)
        return self._grid_of[name]

    def _masked_grid(self, name: Hashable) -> Grid | None:
        dims = self.dims_of(name)
        pair = choose_positions(self, name)
        key = frozenset(dims), pair
        if key not in self._grids:
            axis = self._meshes.axis(dims) if dims else None
            self._grids[key] = Grid((axis,)) if axis else self._build(dims, pair)
        grid = self._grids[key]
        if not grid.axes:
            return None
        mask = mask_name(self.dataset, self.labels, self._masks, name, grid.dims)
        return replace(grid, mask=mask) if mask else grid

    @cached_property
    def _meshes(self) -> Meshes:
        return Meshes(with_healpix_positions(self))

    @property
    def has_meshes(self) -> bool:
        """Whether the dataset has an unstructured mesh or the faces of a cube."""
        return bool(self._meshes.pairs)

    @cached_property
    def level_variables(self) -> dict[Hashable, LevelVariable]:
        """The variables that each hold one pressure level, such as t500."""
        return find_level_variables(self)

    @cached_property
    def _copies(self) -> dict[Hashable, int]:
        return count_copies(self)

    @cached_property
    def _masks(self) -> list[Hashable]:
        return mask_names(self.dataset, self.labels)

    @cached_property
    def layout(self) -> Layout:
        """Sort the data variables into gridded fields, parameters, and those left untouched."""
        grids: dict[tuple[object, ...], Grid] = {}
        parameters, passthrough = [], []
        refused = {}
        for name in self.dataset.data_vars:
            if not self._is_state(name):
                passthrough.append(name)
                continue
            try:
                grid = self.grid(name)
            except NoGridError as problem:
                refused[name] = f"Cannot analyse {name!r}: {problem}"
                continue
            dims = self.dims_of(name)
            if grid:
                key = grid.dims, grid.mask, grid.surface.names if grid.surface else None
                shared = grids.get(key, grid)
                grids[key] = replace(shared, variables=(*shared.variables, name))
            elif math.prod(self.dataset.sizes[dim] for dim in dims) <= _MOST_PARAMETER_VALUES:
                parameters.append(name)
            else:
                refused[name] = _explain_unlabelled(dims)
        if self.model.state:
            # A variable without a grid is no error unless the model restarts from it.
            not_state = [name for name in refused if not matches(name, self.model.state)]
            passthrough += not_state
            if grids:
                refused = {name: why for name, why in refused.items() if name not in not_state}
        if not grids and not (self._gridless and parameters):
            gridless = [dims for name in parameters if (dims := self.dims_of(name))]
            raise ValueError(
                next(iter(refused.values()), None)
                or (_explain_unlabelled(gridless[0]) if gridless else None)
                or f"None of {list(self.dataset.data_vars)} is a floating-point field on a grid."
            )
        return Layout(
            member_dim=self.member,
            members=self.dataset.sizes.get(self.member, 1),
            grids=tuple(grids.values()),
            parameters=tuple(parameters),
            passthrough=tuple(passthrough),
            refused=refused,
        )

    def require_ensemble(self, least: int = 2) -> Layout:
        """Raise an error unless there are from `least` to `MOST_MEMBERS` members."""
        members = self.dataset.sizes[self.require_member()]
        if members < least:
            raise ValueError(
                f"There is only {'one member' if members else 'an empty ensemble'} along "
                f"{self.member!r}, and a covariance needs at least 2 members. Add members, or "
                "make some with ds.wenkf.perturb, or pass past states as archive."
            )
        if members > MOST_MEMBERS:
            raise ValueError(f"{members} members are more than the limit of {MOST_MEMBERS}.")
        return self.layout

    def _is_state(self, name: Hashable) -> bool:
        variable = self.dataset.variables[name]
        return (
            variable.dtype.kind == "f"
            and (self.member is None or self.member in variable.dims)
            and variable.size > 0
            and not _holds_integers(variable)
            and name not in self.roles
            and name not in self._masks
            and all(name not in pair.names for pair in self._meshes.pairs)
            and "grid_mapping_name" not in variable.attrs
            and not str(name).endswith(("_bnds", "_bounds"))
            and all(v.attrs.get("bounds") != name for v in self.dataset.variables.values())
        )

    def _axis_dims(self, dims: tuple[Hashable, ...]) -> dict[str, Hashable]:
        dim_of: dict[str, Hashable] = {}
        for key in "xyz":
            for name in self.labels.get(key, ()):
                along = self.dims_of(name) if name in self.dataset.variables else (name,)
                if len(along) == 1 and along[0] in dims and (key != "z" or name == along[0]):
                    dim_of.setdefault(key, along[0])
        for dim in dims:
            if dim in dim_of.values():
                continue
            roles = {role for name, role in self.roles.items() if self.dims_of(name) == (dim,)}
            is_a_line = role_of_name(dim) in AXIS_OF and len(dims) == 1
            if {"x", "y"} <= {AXIS_OF.get(role) for role in roles} and not is_a_line:
                raise NoGridError(
                    f"its horizontal coordinates along {dim!r} are not a matching pair. Give it "
                    "both longitude and latitude, or both x and y."
                )
            if axis := AXIS_OF.get(self.role_of_dim(dim) or ""):
                dim_of.setdefault(axis, dim)
        return dim_of

    def _build(self, dims: tuple[Hashable, ...], pair: Pair | None) -> Grid:
        dim_of = self._axis_dims(dims)
        if pair and {dim_of.get("y"), dim_of.get("x")} != set(surface_dims(self, pair[0])):
            dim_of["y"], dim_of["x"] = self._unnamed_axes(pair[0])
        axes = {key: self._axis(dim_of[key], key) for key in "zyx" if key in dim_of}
        surface = None
        if "y" in axes and "x" in axes:
            surface = self._surface(pair, dim_of) if pair else self._staggered(axes["y"], axes["x"])
        if surface:
            if axes["x"].kind != "longitude" and self.labels.get("periodic") != []:
                axes["x"] = with_seam(surface, axes["x"])
            for number, key in enumerate("yx"):
                ordered = surface.canonical(axes["y"], axes["x"])
                if is_index_like(axes[key]) and runs_backward(ordered, number):
                    axes[key] = axes[key].reversed()
            surface = surface.canonical(axes["y"], axes["x"]).with_jumps(axes["y"], axes["x"])
        return Grid(tuple(axes.values()), surface=surface)

    def _unnamed_axes(self, east: Hashable) -> tuple[Hashable, Hashable]:
        """Of two dimensions with unknown names, x is the one along which `east` changes more."""
        variable = self.single(east)

        def change(dim: Hashable) -> float:
            steps = np.diff(variable.values, axis=variable.get_axis_num(dim))
            steps = steps if self.roles[east] == "x" else wrap_degrees(steps)
            return float(np.nanmean(np.abs(steps)))

        y, x = sorted(surface_dims(self, east), key=change)
        return y, x

    def _axis(self, dim: Hashable, key: str) -> Axis:
        along = [name for name in self.dataset.variables if self.dims_of(name) == (dim,)]
        names = [name for name in along if name in self.labels.get(key, ())]
        fitting = [name for name in along if AXIS_OF.get(self.roles.get(name, "")) == key]
        names += sorted(fitting, key=lambda name: self.roles[name] == key)
        if dim in along:
            names.append(dim)
        if names:
            role = self.roles.get(names[0], "")
            kind = role if role in ("longitude", "latitude") else "plain"
            axis = coordinate_axis(names[0], self.single(names[0]), key, kind)
        else:
            axis = index_axis(dim, key, self.dataset.sizes[dim])
        periodic = self.labels.get("periodic")
        if periodic == []:
            return replace(axis, period=None)
        if dim in self._copies and not axis.period:
            return axis.without_copies(self._copies[dim])
        return axis.as_periodic() if {dim, *along} & set(periodic or ()) else axis

    def _surface(self, pair: Pair, dim_of: dict[str, Hashable]) -> Surface:
        moving = [dim for dim in self.dims_of(pair[0]) if dim not in (dim_of["y"], dim_of["x"])]
        stored = (self.single(name).transpose(*moving, dim_of["y"], dim_of["x"]) for name in pair)
        x, y = (v.values.astype(float).reshape(-1, *v.shape[-2:]) for v in stored)
        units = self.dataset.variables[pair[0]].attrs.get("units")
        spherical = self.roles[pair[0]] == "longitude"
        if spherical:
            factors = [in_degrees(self.dataset[name].attrs.get("units")) for name in pair]
            x, y = x * factors[0], y * factors[1]
        moves_along = moving[0] if len(x) > 1 else None
        return Surface(x, y, names=pair, spherical=spherical, moves_along=moves_along, units=units)

    def _staggered(self, y: Axis, x: Axis) -> Surface | None:
        """2-D coordinates for a staggered grid without any, from a grid half a cell away."""
        if "index" not in (y.kind, x.kind):
            return None
        shape = len(y.restore), len(x.restore)
        for name in self.roles:
            if len(surface_dims(self, name)) == 2 and (pair := choose_positions(self, name)):
                dim_of = self._axis_dims(self.dims_of(name))
                sizes = [self.dataset.sizes.get(dim_of.get(key), -9) for key in "yx"]
                if abs(sizes[0] - shape[0]) <= 1 and abs(sizes[1] - shape[1]) <= 1:
                    return self._surface(pair, dim_of).resize(shape)
        return None


def is_index_like(axis: Axis) -> bool:
    """Whether an axis has no coordinate, or one that merely numbers the points."""
    if axis.kind == "index":
        return True
    counts = axis.kind == "plain" and not axis.units and axis.values[0] % 1 == 0
    return bool(counts and np.all(np.diff(axis.values) == 1))


def _holds_integers(variable: xr.Variable) -> bool:
    """Whether these are flags or counts, which xarray made floats only to mask them."""
    packed = "scale_factor" in variable.encoding or "add_offset" in variable.encoding
    return np.dtype(variable.encoding.get("dtype", float)).kind in "iub" and not packed


def _explain_unlabelled(dims: tuple[Hashable, ...]) -> str:
    spatial = [dim for dim in dims if role_of_name(dim) != "time"] or list(dims)
    keys = "z" if role_of_name(spatial[-1]) in VERTICAL else "xy"
    labels = ", ".join(f'{key}="{dim}"' for key, dim in zip(keys, reversed(spatial), strict=False))
    return (
        f"No horizontal dimension among {dims}. If they form a grid, name them with "
        f"ds.wenkf.label({labels}), with --x and --y, or in a model description. "
        "A mesh needs its positions, from grid= if need be."
    )
