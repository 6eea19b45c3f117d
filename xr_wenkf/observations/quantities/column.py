"""A column of observations: what it measures, and what its vertical position is."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from xr_wenkf.aliases import Quality
from xr_wenkf.metadata.quantities import (
    ANY_MEDIUM,
    BELOW_THE_SURFACE,
    SALINITY,
    SEA,
    Quantity,
    identify,
)
from xr_wenkf.metadata.roles import VERTICAL, role_of, role_of_name
from xr_wenkf.models.base import (
    ABOVE_GROUND,
    DEPTH,
    ELEVATION,
    HEIGHT,
    LEVEL,
    PRESSURE,
    SEA_PRESSURE,
)
from xr_wenkf.models.names import quantity_of
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.locating.matching import (
    WEATHER_MARGIN,
    read_air_pressure,
    standard_altitude,
    vertical_coordinates,
)
from xr_wenkf.observations.quality import Columns, apply_flags, read_flags, without_invalid

DERIVED_FROM = "derived_from"  # the attribute that names the columns which one was computed from
OPTIONAL = "wenkf_optional"  # marks a column that was computed for one analysis
_HIGHEST_MAST = 20  # metres


@dataclass(frozen=True, eq=False)
class Column:
    """An observed variable, with the `others` of its table that lie along its dimensions."""

    name: Hashable
    values: xr.Variable
    positions: Mapping[Hashable, xr.Variable]  # those of the others that are coordinates
    others: Mapping[Hashable, xr.Variable]
    table: Columns
    quality: Quality

    @classmethod
    def of(cls, values: xr.DataArray, table: Columns, quality: Quality = True) -> "Column":
        """The Column of `values`. `table` is their Dataset, or their own coordinates."""
        variables = table.variables if isinstance(table, xr.Dataset) else values.coords.variables
        others = {
            name: other
            for name, other in variables.items()
            if set(other.dims) <= set(values.dims) and name != values.name
        }
        return cls(
            name=values.name,
            values=values.variable,
            positions=dict(values.coords.variables),
            others=others,
            table=table,
            quality=quality,
        )

    def read_other(self, name: Hashable) -> xr.Variable:
        """Another column, with NaN where it is invalid or flagged."""
        other = self.table[name]
        values = xr.Variable(other.dims, without_invalid(other))
        is_bad = apply_flags(read_flags(self.table, other, self.quality), self.quality)
        return values if is_bad is None else values.where(~is_bad)

    @cached_property
    def levels(self) -> dict[Hashable, str]:
        """What each vertical coordinate measures. A station's elevation does not count."""
        kinds = {
            name: quantity_of(name, coord.attrs)
            for name, coord in self.positions.items()
            if role_of(name, coord.attrs) in VERTICAL
        }
        bare = (dim for dim, size in self.values.sizes.items() if size > 1 and dim not in kinds)
        kinds |= {dim: LEVEL for dim in bare if role_of_name(dim) in VERTICAL}
        return {name: kind for name, kind in kinds.items() if kind != ELEVATION}

    @property
    def has_level(self) -> bool:
        """Whether the observations have a vertical position."""
        return bool(self.levels)

    @cached_property
    def is_aloft(self) -> bool:
        """Whether there is a vertical position, other than a station's own height or pressure."""
        coords = Coordinates(xr.DataArray(self.values, self.positions))
        grounds = [n for n, kind in vertical_coordinates(coords).items() if kind == ELEVATION]
        for name, kind in self.levels.items():
            if name not in self.positions or self.positions[name].dtype.kind not in "iuf":
                return True
            if kind in (ABOVE_GROUND, HEIGHT):
                heights = coords.numbers(name, "m")
                is_low = not ((heights < 0) | (heights > _HIGHEST_MAST)).any()
            elif kind == PRESSURE and grounds:
                heights = standard_altitude(read_air_pressure(coords, name))
                is_low = not (heights - coords.numbers(grounds[0], "m") > WEATHER_MARGIN).any()
            else:
                is_low = False
            if not is_low:
                return True
        return False

    @property
    def is_optional(self) -> bool:
        """Whether the column is not the user's own, but was computed from others."""
        return OPTIONAL in self.values.attrs

    @cached_property
    def quantity(self) -> Quantity:
        """What it measures. A depth or a salinity tells the medium of a bare `temperature`."""
        kinds = set(self.levels.values())
        media = BELOW_THE_SURFACE if DEPTH in kinds else ANY_MEDIUM
        quantity = identify(self.name, self.values.attrs, media)
        if quantity.what and len(quantity.media) > 1:
            beside = (identify(name, other.attrs).what for name, other in self.others.items())
            if SEA_PRESSURE in kinds or SALINITY in beside:
                quantity = identify(self.name, self.values.attrs, (SEA,))
        if quantity.what or quantity.standard_name:
            return quantity
        return Quantity(str(self.name))  # it may be called by its standard name

    def find_level(self, kinds: tuple[str, ...]) -> Hashable | None:
        """The vertical coordinate that is of the earliest of `kinds`."""
        names = (name for kind in kinds for name in self.levels if self.levels[name] == kind)
        return next(names, None)


def list_names(values: xr.DataArray, variable: Hashable) -> tuple[Hashable, ...]:
    """The keys for some values in `error_std`: their name, the model's, and their source's."""
    return values.name, variable, *str(values.attrs.get(DERIVED_FROM, "")).split()[:1]
