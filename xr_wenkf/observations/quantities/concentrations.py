"""Convert a pollutant between ug/m3, ppb and kg/kg, by its molar mass and the model's air."""

import xarray as xr

from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.levels import vertical_dim
from xr_wenkf.metadata.pollutants import (
    BY_MOLES,
    BY_VOLUME,
    DRY_AIR,
    POLLUTANTS,
    find_measure,
    find_pollutant,
)
from xr_wenkf.metadata.quantities import AIR
from xr_wenkf.metadata.units import conversion
from xr_wenkf.observations.locating.location import Location


def convert_in_air(values: xr.DataArray, field: Field, where: Location) -> tuple[Data, str] | None:
    """The factor to the field's units and a phrase to report, or None if none is needed."""
    sides = (values.name, values.attrs), (field.name, field.variable.attrs)
    substances = {find_pollutant(name, attrs) for name, attrs in sides} - {None}
    if len(substances) != 1 or AIR not in field.ensemble.media:
        return None
    measures = [find_measure(attrs) for _, attrs in sides]
    molar_mass = POLLUTANTS[str(substances.pop())].molar_mass
    if None in measures or measures[0] == measures[1] or (BY_MOLES in measures and not molar_mass):
        return None
    old, new = (attrs["units"] for _, attrs in sides)
    density: Data | None = 1.0
    if BY_VOLUME in measures:
        density = where.air.density(where.positions.get(vertical_dim(field)))
    if density is None:
        raise ValueError(
            f"Cannot convert the observations of {values.name!r} from {old!r} to {new!r} without "
            "the model's air. Keep its temperature and pressure in the ensemble, with their units."
        )

    def to_mass_fraction(units: str, measure: str | None) -> Data:
        factor = conversion(units, measure if measure == BY_VOLUME else "1", repr(values.name))[0]
        if measure == BY_VOLUME:
            return factor / density
        return factor * molar_mass / DRY_AIR if molar_mass and measure == BY_MOLES else factor

    factor = to_mass_fraction(old, measures[0]) / to_mass_fraction(new, measures[1])
    return factor, f"from {old} to {new}, in the model's air"
