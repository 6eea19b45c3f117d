"""The positions of HEALPix cells, from a grid mapping as easygems or CF 1.13 spells it."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.metadata.dimensions import Dimensions
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.numerics.arrays import Indices

_IS_NESTED = {"nest": True, "nested": True, "ring": False}
_CELL_NAMES = "cell", "cells", "cell_ids", "healpix_index"
_FINEST_LEVEL = 29  # whose indices still fit in 64 bits


def with_healpix_positions(dimensions: Dimensions) -> Dimensions:
    """Add the centres of the cells, to a dataset with a HEALPix grid mapping and no positions."""
    dataset = dimensions.dataset
    mappings = [n for n, v in dataset.variables.items() if _is_healpix(v.attrs)]
    if not mappings or any(role in AXIS_OF for role in dimensions.roles.values()):
        return dimensions
    if len(mappings) > 1:
        raise ValueError(f"Each of {mappings} is a HEALPix grid mapping. Keep one of them.")
    import healpix

    nside, is_nested = _read_mapping(mappings[0], dataset.variables[mappings[0]].attrs)
    dim, indices = _find_cells(dimensions, 12 * nside**2)
    east, north = healpix.pix2ang(nside, indices, nest=is_nested, lonlat=True)
    positions = {
        "healpix_longitude": xr.Variable(dim, east, {"units": "degrees_east"}),
        "healpix_latitude": xr.Variable(dim, north, {"units": "degrees_north"}),
    }
    return Dimensions(dataset.assign_coords(positions))


def _is_healpix(attrs: Attrs) -> bool:
    return str(attrs.get("grid_mapping_name")).lower() == "healpix"


def _read_mapping(name: Hashable, attrs: Attrs) -> tuple[int, bool]:
    """The number of cells along the side of a base cell, and whether they are in nested order."""
    order = attrs.get("indexing_scheme", attrs.get("healpix_order"))
    is_nested = _IS_NESTED.get(str(order).lower())
    if is_nested is None:
        stated = "no order of its cells" if order is None else f"the order {order!r}"
        raise ValueError(
            f"The HEALPix grid mapping {name!r} states {stated}. Set its attribute "
            "indexing_scheme to 'nested' or 'ring', whichever the cells are in."
        )
    if "refinement_level" in attrs:
        nside = 2.0 ** float(attrs["refinement_level"])
    else:
        nside = float(attrs.get("healpix_nside", 0))
    if not 1 <= nside <= 2**_FINEST_LEVEL or nside % 1 or (is_nested and np.log2(nside) % 1):
        raise ValueError(
            f"The HEALPix grid mapping {name!r} has {dict(attrs)}, but needs a whole "
            "refinement_level, or a healpix_nside that in nested order is a power of 2."
        )
    return int(nside), is_nested


def _find_cells(dimensions: Dimensions, count: int) -> tuple[Hashable, Indices]:
    """The dimension of the cells, and the index of each among the `count` of the whole sphere."""
    dataset = dimensions.dataset
    one_dimensional = {name: v for name, v in dataset.variables.items() if v.ndim == 1}
    stated = [
        name
        for name, v in one_dimensional.items()
        if v.attrs.get("standard_name") == "healpix_index"
    ]
    if names := stated or [name for name in _CELL_NAMES if name in one_dimensional]:
        indices = one_dimensional[names[0]].values
        if indices.dtype.kind not in "iuf" or not np.all((indices >= 0) & (indices < count)):
            raise ValueError(
                f"{names[0]!r} must hold the indices of HEALPix cells, from 0 to {count - 1}. "
                "Correct it, or the resolution in the grid mapping."
            )
        return one_dimensional[names[0]].dims[0], indices.astype(np.int64)
    dims: list[Hashable] = [dim for dim in dataset.dims if dim in _CELL_NAMES]
    dims = dims or [dim for dim in dataset.dims if not dimensions.role_of_dim(dim)]
    whole = [dim for dim in dims if dataset.sizes[dim] == count and dim != dimensions.member]
    if len(whole) != 1:
        raise ValueError(
            f"The HEALPix grid has {count} cells, but no single dimension among "
            f"{dict(dataset.sizes)} holds them. Give the indices of the cells as a coordinate "
            "with the standard_name 'healpix_index'."
        )
    return whole[0], np.arange(count)
