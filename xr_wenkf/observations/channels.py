"""Tell the channels of an instrument apart, so that a superob averages only one of them."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.metadata.roles import AXIS_OF, VERTICAL
from xr_wenkf.models.base import ELEVATION
from xr_wenkf.models.names import quantity_of
from xr_wenkf.numerics.arrays import Array, Indices
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.quality import is_flag

_CHANNEL = re.compile(
    r"(sensor_?)?(chan(nel)?s?|band)(_?(number|num|no|id|index))?|ch|wave(length|number)"
    r"|freq(uency)?|pol(ari[sz]ation)?"
)
_MOST_CHANNELS = 200  # a column with more distinct labels numbers the rows, and not channels


def names_a_channel(name: Hashable, attrs: Attrs) -> bool:
    """Whether a column tells which channel, band or polarization an observation is of."""
    standard = str(attrs.get("standard_name", ""))
    is_stated = standard.startswith(("sensor_band_", "radiation_wave", "radiation_frequency"))
    return is_stated or bool(_CHANNEL.fullmatch(str(name).lower()))


def number_channels(coords: Coordinates, columns: Mapping[Hashable, xr.Variable]) -> Indices:
    """Give each observation the number of its channel.

    Channels differ along a dimension on which the position does not change, or in a column that
    is named as a channel, or in any other of the table's `columns` that labels the rows of a pixel.
    """
    places = [coord for name, coord in coords.variables.items() if coords.roles[name] in AXIS_OF]
    spatial_dims = {dim for coord in places for dim in coord.dims} or set(coords.dims)
    keys = [coords.flat(coords.counted(dim)) for dim in coords.dims if dim not in spatial_dims]
    times = [coord for name, coord in coords.variables.items() if coords.roles[name] == "time"]
    pixels = _number_combinations(
        [*keys, *(coords.by_row(coord) for coord in (*places, *times))], coords.count
    )
    shares_pixels = pixels.max(initial=0) + 1 < coords.count
    for name, column in {**columns, **coords.variables}.items():
        attrs = column.attrs
        if column.chunks or name == coords.name or is_flag(name, attrs):
            continue
        is_level = coords.roles.get(name) in VERTICAL and quantity_of(name, attrs) != ELEVATION
        if names_a_channel(name, attrs):
            keys.append(coords.by_row(column))
        elif shares_pixels and (is_level or column.dtype.kind in "iuSUO"):
            labels = _number_combinations([coords.by_row(column)], coords.count)
            splits_pixels = (
                _number_combinations([pixels, labels], coords.count).max() > pixels.max()
            )
            if splits_pixels and labels.max() < min(_MOST_CHANNELS, max(coords.count // 2, 2)):
                keys.append(labels)
    return _number_combinations(keys, coords.count)


def _number_combinations(keys: list[Array], count: int) -> Indices:
    """Number the distinct combinations of `keys` from 0, in their sorted order."""
    numbers = np.zeros(count, np.intp)
    for key in keys:
        codes = pd.factorize(key, sort=key.dtype.kind != "O", use_na_sentinel=False)[0]
        numbers = pd.factorize(numbers * (codes.max(initial=0) + 1) + codes, sort=True)[0]
    return numbers
