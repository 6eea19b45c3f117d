"""What a model can be compared with: its stored fields, and those that can be computed."""

import re
from collections.abc import Hashable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import xarray as xr

from xr_wenkf.aliases import Operator
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.level_variables import standard_name_of_stem
from xr_wenkf.metadata.quantities import (
    ALONG_X,
    ALONG_Y,
    ANY_MEDIUM,
    EASTWARD,
    NORTHWARD,
    SPEED,
    VELOCITY,
    Quantity,
    from_standard_name,
    identify,
)
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.models.base import ABOVE_GROUND, DEPTH, HEIGHT, PRESSURE
from xr_wenkf.models.library import common
from xr_wenkf.models.names import stated_standard_name
from xr_wenkf.observations.quantities.described import described_quantities
from xr_wenkf.observations.quantities.stacks import list_stacks
from xr_wenkf.observations.quantities.vectors import Pair, compute_speed, rotate

# How directly a model gives a quantity. The lowest wins.
DESCRIBED, STATED, ROTATED, USUAL, MAGNITUDE = range(5)
_NEAR_SURFACE = {DEPTH: 100, ABOVE_GROUND: 20, HEIGHT: 20}  # metres, for the nearest level
_METRES = "m", "meter", "meters", "metre", "metres"
_AT_A_LEVEL = re.compile(r"[a-zA-Z]_?\d\d[05](m|hPa|mb)?$")  # as in ta850 and u100m
_GRIB_SURFACES = re.compile(r"surface|heightAboveGround|meanSea|depthBelow|unknown")


class Offer(NamedTuple):
    """A quantity that the model gives: the stored `variable`, or an `operator` that reads it."""

    variable: Hashable
    quantity: Quantity
    rank: int
    has_levels: bool
    operator: Operator | None = None
    words: str = ""  # what the operator computes
    is_off_surface: bool = False  # whether it is known to have no level near the surface


def fields_of(model: xr.Dataset) -> list[Hashable]:
    """The names of the floating-point variables, which are those that can be observed."""
    return [name for name in model.data_vars if model.variables[name].dtype.kind == "f"]


class Offers:
    """All that an ensemble can be compared with. Nothing is worked out before it is needed."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, self.dataset = ensemble, ensemble.dataset

    @cached_property
    def every(self) -> list[Offer]:
        """The stored fields and the computed ones."""
        computed = [offer for offer in self._described if offer.operator]
        return [*self.stored.values(), *computed, *self._from_vectors(), *self._from_stacks()]

    @cached_property
    def stored(self) -> dict[Hashable, Offer]:
        """The stored fields, by name."""
        offers = dict(self._as_named)
        for pair in self.along_grid:
            media = self._media_of_pair(pair)
            for name, kind in zip(pair, (ALONG_X, ALONG_Y), strict=True):
                quantity = offers[name].quantity
                if quantity.kind != kind:
                    quantity = quantity._replace(
                        standard_name=None, what=VELOCITY, kind=kind, media=media, is_stated=False
                    )
                    offers[name] = offers[name]._replace(quantity=quantity)
        return offers

    @cached_property
    def along_grid(self) -> list[Pair]:
        """The pairs of variables that are, or may well be, components along x and y."""
        named = self._as_named
        pairs = self._find_pairs(named, ALONG_X, ALONG_Y)
        for pair in (pair for model in (self.ensemble.model, *common()) for pair in model.vectors):
            if set(pair) <= set(named) - {name for paired in pairs for name in paired}:
                first = named[pair[0]].quantity
                if not (first.is_stated and first.kind):
                    pairs.append(pair)
        return pairs

    @cached_property
    def _described(self) -> list[Offer]:
        offers = []
        for standard, variable, operator, text in described_quantities(self.ensemble):
            quantity = from_standard_name(standard)
            has_levels = self._has_levels(variable) and not text.startswith("sum(")
            offers.append(Offer(variable, quantity, DESCRIBED, has_levels, operator, text))
        return offers

    @cached_property
    def _as_named(self) -> dict[Hashable, Offer]:
        """Each stored field, identified by the description, or else by its attributes or name."""
        described = {o.variable: o for o in reversed(self._described) if o.operator is None}
        return {n: described.get(n) or self._identify(n) for n in fields_of(self.dataset)}

    def _identify(self, name: Hashable) -> Offer:
        dim = self._vertical_dim(name)
        attrs = self.dataset.variables[name].attrs
        quantity = identify(name, attrs)
        # A name such as `temp` takes the medium of its levels or of the model. An unknown 2-D
        # field does not, since an ocean model's files may hold the air's forcing.
        if not quantity.is_stated or (quantity.media == ANY_MEDIUM and not quantity.standard_name):
            is_plain_plane = dim is None and not (quantity.what or quantity.standard_name)
            if not is_plain_plane:
                quantity = identify(name, attrs, self._media(name))
        if has_levels := self._has_levels(name):
            quantity = quantity._replace(at_surface=False)
        rank = STATED if quantity.is_stated else USUAL
        is_off = bool(quantity.what) and not quantity.at_surface and self._is_off_surface(name)
        return Offer(name, quantity, rank, has_levels, is_off_surface=is_off)

    def _is_off_surface(self, name: Hashable) -> bool:
        """Whether a field's name, its GRIB keys or its levels put it far from the surface."""
        variable = self.dataset.variables[name]
        dim = self._vertical_dim(name)
        kind = variable.attrs.get("GRIB_typeOfLevel", "surface")
        if not dim and (_AT_A_LEVEL.search(str(name)) or not _GRIB_SURFACES.match(str(kind))):
            return True
        listed = str(variable.encoding.get("coordinates", "")).split()
        for coord_name in self._levels:
            values, quantity = (
                self.dataset.variables[coord_name],
                self.ensemble.quantity(coord_name),
            )
            applies = values.dims == (dim,) or not (
                values.ndim or dim or (listed and coord_name not in listed)
            )
            if applies and quantity == PRESSURE and values.size == 1:
                return True
            if applies and quantity in _NEAR_SURFACE and values.attrs.get("units", "m") in _METRES:
                return bool(abs(values).min() > _NEAR_SURFACE[quantity])
        return False

    @cached_property
    def _levels(self) -> list[Hashable]:
        """The numeric vertical coordinates of one dimension or none."""
        names = (name for name, role in self.ensemble.roles.items() if role in VERTICAL)
        variables = ((name, self.dataset.variables[name]) for name in names)
        return [n for n, v in variables if v.ndim < 2 and v.dtype.kind in "iuf" and not v.chunks]

    def _media(self, name: Hashable) -> tuple[str, ...]:
        dim = self._vertical_dim(name)
        return self.ensemble.media if dim is None else self.ensemble.media_along(dim)

    def _media_of_pair(self, pair: Pair) -> tuple[str, ...]:
        if len(media := self._as_named[pair[0]].quantity.media) == 1:
            return media
        listing = (m for m in (self.ensemble.model, *common()) if pair in m.vectors and m.medium)
        model = next(listing, None)
        is_distinct = len(str(pair[0])) > 1  # a bare u is a wind as often as a current
        return model.medium[:1] if model and is_distinct else self._media(pair[0])

    def _vertical_dim(self, name: Hashable) -> Hashable | None:
        return next(
            (dim for dim in self.ensemble.dims_of(name) if dim in self._vertical_dims), None
        )

    @cached_property
    def _vertical_dims(self) -> set[Hashable]:
        vertical = (dim for dim in self.dataset.dims if self.ensemble.role_of_dim(dim) in VERTICAL)
        return {*vertical, *self.ensemble.labels.get("z", ())}

    def _has_levels(self, name: Hashable) -> bool:
        dim = self._vertical_dim(name)
        return dim is not None and self.dataset.sizes[dim] > 1

    def _find_pairs(self, offers: dict[Hashable, Offer], first: str, second: str) -> list[Pair]:
        """Pair components of two kinds that share a medium and levels, in the order of names."""
        groups: dict[object, dict[str | None, list[Hashable]]] = {}
        for name in sorted(offers, key=str):
            quantity = offers[name].quantity
            key = quantity.media, quantity.at_surface, quantity.statistic, self._vertical_dim(name)
            groups.setdefault(key, {}).setdefault(quantity.kind, []).append(name)
        sides = ((group.get(first, []), group.get(second, [])) for group in groups.values())
        return [pair for xs, ys in sides if len(xs) == len(ys) for pair in zip(xs, ys, strict=True)]

    def _from_vectors(self) -> Iterator[Offer]:
        """Components turned to east and north, and the speed of every pair of components."""
        for pair in (*self.along_grid, *self._find_pairs(self.stored, EASTWARD, NORTHWARD)):
            first = self.stored[pair[0]]
            like = first.quantity._replace(standard_name=None)
            both = f"{pair[0]} and {pair[1]}"
            if like.kind == ALONG_X:
                for number, direction in enumerate((EASTWARD, NORTHWARD)):
                    yield Offer(
                        variable=pair[number],
                        quantity=like._replace(kind=direction),
                        rank=ROTATED,
                        has_levels=first.has_levels,
                        operator=partial(rotate, pair, number, like.is_stated),
                        words=f"{both}, turned {direction}",
                        is_off_surface=first.is_off_surface,
                    )
            yield Offer(
                variable=pair[0],
                quantity=like._replace(kind=SPEED),
                rank=MAGNITUDE,
                has_levels=first.has_levels,
                operator=partial(compute_speed, pair),
                words=f"the speed of {both}",
                is_off_surface=first.is_off_surface,
            )

    def _from_stacks(self) -> Iterator[Offer]:
        """Variables such as t500 and t850 together: as their quantity, and under their stem."""
        for stack in list_stacks(self.ensemble):
            stem, first = stack.stem, stack.names[0]
            stated = stated_standard_name(first, self.dataset.variables[first].attrs)
            standard = stated or standard_name_of_stem(stem) or stem
            quantities = [from_standard_name(standard)]
            if stem != standard and not identify(stem, {}).what:
                quantities.append(Quantity(stem))
            words = f"the levels {', '.join(map(str, stack.names))}"
            for quantity in quantities:
                yield Offer(
                    variable=stem,
                    quantity=quantity,
                    rank=USUAL,
                    has_levels=True,
                    operator=stack,
                    words=words,
                    is_off_surface=True,
                )
