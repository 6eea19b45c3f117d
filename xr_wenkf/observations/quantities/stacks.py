"""Observation operators that join variables such as t500 and t850 along a pressure dimension."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.level_variables import STACKED
from xr_wenkf.metadata.units import conversion


@dataclass(frozen=True)
class LevelStack:
    """An operator that joins the variables `names`, in the units of the first."""

    stem: str
    names: tuple[Hashable, ...]
    pressures: tuple[int, ...]  # in hPa

    def __call__(self, state: xr.Dataset) -> xr.DataArray:
        first = state[self.names[0]]
        units = first.attrs.get("units")
        planes = []
        for name in self.names:
            plane = state.variables[name]
            factor, offset = conversion(plane.attrs.get("units"), units, repr(name))
            planes.append((plane * factor + offset).transpose(*first.dims))
        values = xr.Variable.concat(planes, STACKED)
        attrs = {key: first.attrs[key] for key in ("units", "grid_mapping") if key in first.attrs}
        stacked = xr.DataArray(values.data, first.coords, values.dims, attrs=attrs)
        level_attrs = {"units": "hPa", "standard_name": "air_pressure"}
        return stacked.assign_coords({STACKED: (STACKED, list(self.pressures), level_attrs)})


def list_stacks(ensemble: Ensemble) -> Iterator[LevelStack]:
    """A Stack for each stem among the variables that hold one level, from the ground up."""
    by_stem: dict[str, dict[int, Hashable]] = {}
    for name, (stem, pressure) in ensemble.level_variables.items():
        by_stem.setdefault(stem, {})[pressure] = name
    for stem, names in by_stem.items():
        pressures = tuple(sorted(names, reverse=True))
        yield LevelStack(stem, tuple(names[pressure] for pressure in pressures), pressures)
