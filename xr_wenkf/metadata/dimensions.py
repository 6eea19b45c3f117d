"""The ensemble dimension of a Dataset, and the roles of its other dimensions and coordinates."""

from collections.abc import Hashable
from functools import cached_property

import xarray as xr

from xr_wenkf.metadata.labels import read_labels
from xr_wenkf.metadata.quantities import AIR, BELOW_THE_SURFACE, SEA, Media, shared_medium
from xr_wenkf.metadata.roles import AXIS_OF, role_of, role_of_name, stated_role
from xr_wenkf.metadata.units import is_stated
from xr_wenkf.models.base import DEPTH, PRESSURE, SEA_PRESSURE
from xr_wenkf.models.description import look_up
from xr_wenkf.models.library import description_of
from xr_wenkf.models.names import quantity_of

_MEDIA_OF = {SEA_PRESSURE: (SEA,), DEPTH: BELOW_THE_SURFACE, PRESSURE: (AIR,)}


def member_dimension(dataset: xr.Dataset) -> Hashable | None:
    """The ensemble dimension, if there is one."""
    variables = dataset.variables
    for name in read_labels(dataset).get("member", []):
        if name in dataset.dims:
            return name
        if name in variables and variables[name].ndim == 1:
            return variables[name].dims[0]
    one_dimensional = [variable for variable in variables.values() if variable.ndim == 1]
    marked = [
        coordinate.dims[0]
        for coordinate in one_dimensional
        if stated_role(coordinate.attrs) == "member"
    ]
    meaning = description_of(dataset).meaning
    named = [dim for dim in dataset.dims if role_of_name(dim, meaning(dim)) == "member"]
    candidates = list(dict.fromkeys(marked or named))
    if len(candidates) > 1:
        candidates = [dim for dim in candidates if dataset.sizes[dim] > 1] or candidates[:1]
    if len(candidates) > 1:
        raise ValueError(
            f"Each of {tuple(candidates)} could be the ensemble dimension. "
            f'Name one with ds.wenkf.label(member="{candidates[0]}").'
        )
    return candidates[0] if candidates else None


def find_described_units(dataset: xr.Dataset) -> dict[Hashable, str]:
    """The units that the model's description gives to the variables that state none."""
    table = description_of(dataset).units
    described = {}
    for name, variable in dataset.variables.items():
        if (units := look_up(name, table)) and not is_stated(variable.attrs.get("units")):
            described[name] = units
    return described


def with_described_units(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy with the units of `find_described_units`; or the Dataset, if it needs none."""
    if not (described := find_described_units(dataset)):
        return dataset
    result = dataset.copy()
    for name, units in described.items():
        result.variables[name].attrs["units"] = units
    return result


class Dimensions:
    """A Dataset with its `member` dimension, its `model`, the user's `labels` and the roles."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self.labels = read_labels(dataset)
        self.member = member_dimension(dataset)
        self.model = description_of(dataset)
        self._media_along: dict[Hashable, Media] = {}

    def role(self, name: Hashable) -> str | None:
        """The role that a variable would have as a coordinate."""
        return role_of(name, self.dataset.variables[name].attrs, self.model.meaning(name))

    def quantity(self, name: Hashable) -> str:
        """What a variable measures as a vertical coordinate."""
        return quantity_of(name, self.dataset.variables[name].attrs, self.model.meaning(name))

    @cached_property
    def roles(self) -> dict[Hashable, str]:
        """The role of each variable that serves as a coordinate."""
        roles: dict[Hashable, str] = {}
        coordinates = self.dataset.coords
        for name in self.dataset.variables:
            role = self.role(name)
            label = next((key for key in "xy" if name in self.labels.get(key, ())), None)
            if label:
                roles[name] = role if role and AXIS_OF.get(role) == label else label
            elif role and (name in coordinates or role in ("longitude", "latitude")):
                roles[name] = role
        bounds = {str(v.attrs.get("bounds")) for v in self.dataset.variables.values()}
        return {name: role for name, role in roles.items() if name not in bounds}

    def dims_of(self, name: Hashable) -> tuple[Hashable, ...]:
        """The dimensions of a variable, without the member dimension."""
        return tuple(dim for dim in self.dataset.variables[name].dims if dim != self.member)

    def single(self, name: Hashable) -> xr.Variable:
        """The first member of a variable that is the same in all, such as a coordinate."""
        variable = self.dataset.variables[name]
        return variable.isel({self.member: 0}) if self.member in variable.dims else variable

    def role_of_dim(self, dim: Hashable) -> str | None:
        """The role of a dimension, from its own coordinate, its name or another coordinate."""
        along = (role for name, role in self.roles.items() if self.dims_of(name) == (dim,))
        return (
            self.roles.get(dim) or role_of_name(dim, self.model.meaning(dim)) or next(along, None)
        )

    @cached_property
    def media(self) -> Media:
        """The media that the model may simulate, by its description or else by its variables."""
        if self.model.medium:
            return self.model.medium
        return shared_medium((n, v.attrs) for n, v in self.dataset.data_vars.variables.items())

    def media_along(self, dim: Hashable) -> Media:
        """The media that the levels of a vertical dimension may lie in."""
        if dim not in self._media_along:
            self._media_along[dim] = self._find_media(dim)
        return self._media_along[dim]

    def _find_media(self, dim: Hashable) -> Media:
        variables = self.dataset.data_vars.variables
        possible = shared_medium((n, v.attrs) for n, v in variables.items() if dim in v.dims)
        along = [name for name in self.roles if self.dims_of(name) == (dim,)]
        quantities = {self.quantity(name) for name in along}
        if not any("units" in self.dataset.variables[name].attrs for name in along):
            quantities.discard(PRESSURE)  # without units, it may be a sea pressure in decibars
        clues = [media for quantity, media in _MEDIA_OF.items() if quantity in quantities]
        clues.append(self.media)
        for clue in clues:  # each narrows the choice, unless it contradicts the earlier ones
            possible = tuple(medium for medium in possible if medium in clue) or possible
        return possible

    def require_member(self) -> Hashable:
        """The member dimension, or an error."""
        if self.member is not None:
            return self.member
        dims = tuple(self.dataset.dims)
        if "member" in self.roles.values():
            raise ValueError(
                f"There is only one member, and no ensemble dimension among {dims}. Open all the "
                "members with open_ensemble, or make some with ds.wenkf.perturb."
            )
        guess = next(
            (dim for dim in dims if self.dataset.sizes[dim] > 1 and not self.role_of_dim(dim)),
            "...",
        )
        raise ValueError(
            f'No ensemble dimension among {dims}. Name it with ds.wenkf.label(member="{guess}"), '
            "or make members from a single state with ds.wenkf.perturb. A single state is "
            "analysed by method='oi'."
        )
