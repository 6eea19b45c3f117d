"""Split an observed speed and direction into eastward and northward components."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.metadata.quantities import (
    AIR,
    AT_SURFACE,
    DIRECTION,
    EASTWARD,
    FROM,
    SPEED,
    TOWARD,
    VELOCITY,
    Quantity,
    identify,
)
from xr_wenkf.metadata.roles import AXIS_OF, role_of
from xr_wenkf.metadata.units import period_of_units
from xr_wenkf.observations.quality import find_flags, without_invalid
from xr_wenkf.observations.quantities.column import DERIVED_FROM, OPTIONAL
from xr_wenkf.observations.quantities.copies import name_auxiliary
from xr_wenkf.observations.quantities.offers import Offers

_CONVENTION_WORDS: dict[str | None, str] = {
    FROM: r"meteorological (convention|direction)|(blow|com|flow)\w* from|from which|\(from\)",
    TOWARD: r"oceanographic (convention|direction)|toward|(blow|flow|go)\w* to\b|to which|\(to\)",
}


def with_components(table: xr.Dataset, offers: Offers) -> xr.Dataset:
    """Add the components of each wind or current that a table gives as a speed and a direction."""
    columns = {
        name: identify(name, column.attrs)
        for name, column in table.data_vars.variables.items()
        if column.dtype.kind in "iuf" and not name_auxiliary(name, column.attrs)
    }
    for media in sorted({q.media for q in columns.values() if q.what == DIRECTION}):
        in_medium = {name: q for name, q in columns.items() if q.media == media}
        speeds = [name for name, q in in_medium.items() if q.kind == SPEED]
        directions = [name for name, q in in_medium.items() if q.what == DIRECTION]
        flow = "wind" if media == (AIR,) else "sea_water_velocity"
        has_components = any(q.kind == EASTWARD for q in in_medium.values())
        if has_components or f"eastward_{flow}" in table or not len(speeds) == len(directions) == 1:
            continue
        direction = columns[directions[0]]
        modelled = (offer.quantity for offer in offers.every)
        if any(q.what == VELOCITY and media[0] in q.media for q in modelled):
            _check_convention(table, directions[0], direction)
        sign = -1 if direction.kind == FROM else 1
        table = table.assign(_split(table, speeds[0], directions[0], sign, flow))
    return table


def _check_convention(table: xr.Dataset, name: Hashable, direction: Quantity) -> None:
    """Refuse a direction that may say either where the flow comes from or where it goes.

    At stations, a wind's is usually the first and a current's the second. Swaths and grids vary.
    """
    if "standard_name" in table[name].attrs or "_to_" in str(name) or "from" in str(name).lower():
        return
    words = " ".join(map(str, [*table[name].attrs.values(), table.attrs.get("comment")])).lower()
    places = (v for n, v in table.variables.items() if role_of(n, v.attrs) in AXIS_OF)
    is_a_field = len({dim for place in places for dim in place.dims}) > 1
    is_confirmed = re.search(_CONVENTION_WORDS[direction.kind], words)
    if re.search(_CONVENTION_WORDS[TOWARD if direction.kind == FROM else FROM], words) or (
        is_a_field and not is_confirmed
    ):
        raise ValueError(
            f"The convention of {name!r} is not certain: it may say where the flow comes from, or "
            "where it goes. Give it a standard_name such as wind_from_direction or "
            "wind_to_direction, as an attribute or in a description for product=."
        )


def _split(
    table: xr.Dataset, speed: Hashable, direction: Hashable, sign: int, flow: str
) -> dict[str, xr.Variable]:
    """The components, which are flagged if the speed or the direction is."""
    magnitude, bearing = (
        xr.Variable(table[n].dims, without_invalid(table[n])) for n in (speed, direction)
    )
    period = period_of_units(table[direction].attrs) or 360.0
    angle = bearing.where((bearing >= -period / 2) & (bearing <= period)) * (2 * np.pi / period)
    angle = angle.where(magnitude != 0, 0)  # a calm has no direction
    magnitude = magnitude.where(magnitude >= 0)
    flags = [flag for name in (speed, direction) for flag in find_flags(table, table[name], True)]
    kept = {k: v for k, v in table[speed].attrs.items() if k in ("units", "long_name", AT_SURFACE)}
    attrs = kept | {DERIVED_FROM: f"{speed} {direction}", OPTIONAL: 1}
    attrs["ancillary_variables"] = " ".join(map(str, dict.fromkeys(flags)))
    parts = {f"eastward_{flow}": np.sin(angle), f"northward_{flow}": np.cos(angle)}
    components = {name: sign * magnitude * part for name, part in parts.items()}
    return {
        n: xr.Variable(v.dims, v.data, attrs | {"standard_name": n}) for n, v in components.items()
    }
