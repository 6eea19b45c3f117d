"""The model's air at the observations: its pressure, temperature and density."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xr_wenkf.grids.fields import Data, Field, is_lazy
from xr_wenkf.grids.levels import vertical_dim
from xr_wenkf.grids.true_levels import find_levels, find_terrain
from xr_wenkf.metadata.units import are_convertible, conversion
from xr_wenkf.models.base import PRESSURE
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.locating.columns import map_columns
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.quantities.offers import Offers

GAS_CONSTANT = 287.05  # of dry air, in J/(kg K)


@dataclass(frozen=True)
class Air:
    """Reads the ensemble mean at each observation, or gives None if the model lacks the field."""

    coords: Coordinates
    field: Field  # the observed field
    columns: dict[Hashable, Array]  # the observations' indices along all its dimensions but levels

    @cached_property
    def _offers(self) -> Offers:
        return Offers(self.field.ensemble)

    def is_above_the_ground(self) -> bool:
        """Whether the field is known to lie away from the ground, as t500 does."""
        offer = self._offers.stored.get(self.field.name)
        return (
            bool(offer and offer.is_off_surface)
            or self.field.name in self.field.ensemble.level_variables
        )

    @cached_property
    def ground(self) -> Data | None:
        """The altitude of the model's ground."""
        terrain = find_terrain(self.field.ensemble)
        return self._interpolate(terrain[1]()) if terrain else None

    def at_surface(self, standard_name: str, units: str) -> Data | None:
        """A quantity at the ground."""
        values = self._find_mean(standard_name, units, has_levels=False)
        return None if values is None else self._interpolate(values)

    def density(self, level: Data | None) -> Data | None:
        """The density at the ground, or at each observation's fractional `level`."""
        dim = None if level is None else vertical_dim(self.field)
        if (density := self._find_mean("air_density", "kg m-3", bool(dim))) is None:
            temperature = self._find_mean("air_temperature", "K", bool(dim))
            pressure = (
                self._find_pressure()
                if dim
                else self._find_mean("surface_air_pressure", "Pa", False)
            )
            if temperature is None or pressure is None:
                return None
            density = pressure / (GAS_CONSTANT * temperature)
        if dim is None or level is None:
            return self._interpolate(density)
        weights = {k: np.maximum(1 - abs(level - k), 0) for k in range(density.sizes[dim])}
        needed = (k for k, weight in weights.items() if is_lazy(weight) or weight.any())
        return sum(
            (weights[k] * self._interpolate(density.isel({dim: k})) for k in needed), 0 * level
        )

    def _find_mean(self, standard_name: str, units: str, has_levels: bool) -> xr.Variable | None:
        ensemble = self.field.ensemble
        for offer in self._offers.every:
            is_quantity = str(offer.quantity.standard_name).removesuffix("_2m") == standard_name
            is_at_level = (
                offer.has_levels if has_levels else not (offer.has_levels or offer.is_off_surface)
            )
            if not (is_quantity and is_at_level) or offer.quantity.statistic:
                continue
            if offer.operator:
                values = offer.operator(ensemble.dataset)
            else:
                values = ensemble.dataset[offer.variable]
            fits = not has_levels or vertical_dim(self.field) in values.dims
            if fits and are_convertible(values.attrs.get("units"), units):
                factor, offset = conversion(values.attrs["units"], units, standard_name)
                members = [dim for dim in values.dims if dim == ensemble.member]
                return values.variable.mean(members, skipna=False, dtype=float) * factor + offset
        return None

    def _find_pressure(self) -> xr.Variable | None:
        for levels in find_levels(self.field):
            if levels.quantity == PRESSURE and are_convertible(levels.units, "Pa"):
                return levels.values * conversion(levels.units, "Pa", "the levels")[0]
        return None

    def _interpolate(self, values: xr.Variable) -> Data:
        return map_columns(values, "the air", None, self.coords, self.field, self.columns, np.ravel)
