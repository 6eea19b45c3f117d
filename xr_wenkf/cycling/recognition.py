"""Tell whether an ensemble is on the grid of earlier cycles, and whether it was analysed before."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.levels import vertical_dim
from xr_wenkf.grids.planes import UNDECLARED_FILL
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.numerics.statistics.noise import hash_into

_SAMPLED = 9  # values of each coordinate
_PRECISION = 1e-5  # of the largest of them, so that single precision is the same grid


class GridSignature(NamedTuple):
    """Enough of one variable's grid to recognize it in a later cycle."""

    sizes: dict[str, int]  # of the grid's dimensions and of the levels
    samples: dict[str, list[float]]  # of the coordinates, in the order in which they are stored
    units: str | None

    @classmethod
    def of(cls, field: Field) -> "GridSignature":
        """Describe a field's grid, levels and units."""
        dims = [*field.grid.dims, *filter(None, [vertical_dim(field)])]
        # Periodic copies may show only in a later cycle, which then samples other points.
        has_copies = any(len(axis.restore) > axis.size for axis in field.grid.axes)
        samples = {}
        for name, values in _list_coordinates(field):
            flat = np.ravel(values)
            sample = flat[np.linspace(0, flat.size - 1, _SAMPLED).astype(int)].astype(float)
            key = f"{name} without copies" if has_copies else name
            samples[key] = np.nan_to_num(sample, posinf=0, neginf=0).tolist()
        sizes, units = field.variable.sizes, field.variable.attrs.get("units")
        return cls({str(dim): sizes[dim] for dim in dims}, samples, units and str(units))

    def differs(self, now: "GridSignature") -> str | None:
        """A phrase on how a later signature differs from this one, or None if it does not."""
        if now.sizes != self.sizes:
            return f"had the dimensions {self.sizes}, and now has {now.sizes}"
        for name in (name for name in self.samples if name in now.samples):
            old, new = np.array(self.samples[name]), np.array(now.samples[name])
            if (gaps := np.abs(old - new)).max() > _PRECISION * np.abs(old).max():
                at = gaps.argmax()
                return (
                    f"had {old[at]:.6g} in the coordinate {name!r}, where it now has {new[at]:.6g}"
                )
        if self.units and now.units and not _are_same_units(self.units, now.units):
            return f"was in {self.units!r}, and is now in {now.units!r}"
        return None


def _list_coordinates(field: Field) -> Iterator[tuple[str, Array]]:
    for axis in (axis for axis in field.grid.axes if not axis.mesh and axis.kind != "index"):
        yield str(axis.coordinate or axis.dim), axis.sign * axis.values[axis.restore]
    if surface := field.grid.surface:
        yield from zip(map(str, surface.names), (surface.x, surface.y), strict=False)
    elif mesh := field.grid.mesh:
        yield from ((f"position {n}", along) for n, along in enumerate(mesh.points.T))
    levels = field.ensemble.dataset.variables.get(vertical_dim(field))
    if levels is not None and levels.dtype.kind in "iuf":
        yield str(vertical_dim(field)), levels.values


def _are_same_units(old: str, new: str) -> bool:
    try:
        return old == new or np.allclose(conversion(old, new, "the carry file"), (1, 0), atol=0)
    except ValueError:
        return False


def take_signatures(ensemble: Ensemble) -> dict[str, GridSignature]:
    """The GridSignature of each field on a grid, by its name."""
    names = (name for grid in ensemble.layout.grids for name in grid.variables)
    return {str(name): GridSignature.of(Field.of(ensemble, name)) for name in names}


def take_fingerprint(ensemble: Ensemble) -> int:
    """A hash of the last member's values, which is never zero. It reads one variable at a time."""
    digest = hashlib.blake2b(digest_size=7)
    for name in sorted(ensemble.layout.variables, key=str):
        member = ensemble.dataset.variables[name].isel({ensemble.member: -1})
        digest.update(np.ascontiguousarray(member.values, "<f8").data)
    return int.from_bytes(digest.digest(), "big") + 1


def take_checksums(state: xr.Dataset, forecast: Ensemble) -> list[int]:
    """A checksum of each member in a `state` that has the variables of a `forecast`.

    It adds up the values' bits, times a number for each index, so dask can take it chunk by chunk.
    """
    total = xr.Variable((), np.uint64(0))
    for name in sorted(forecast.layout.variables, key=str):
        values = state.variables[name]
        # An unwritten cell is NaN from open_ensemble, but NetCDF's default fill from xarray.
        values = values.where(abs(values) < UNDECLARED_FILL, 0).astype(np.float64, order="C")
        bits = values.data.view(np.uint64)
        terms = xr.Variable(values.dims, bits ^ (bits >> 32))  # or else signs cancel in pairs
        dims = sorted(set(values.dims) - {forecast.member}, key=str)
        for number, dim in enumerate(dims):
            factors = hash_into(np.arange(values.sizes[dim], dtype=np.uint64), number) | 1
            terms = terms * xr.Variable(dim, factors)
        total = 3 * total + terms.sum(dims)
    return total.values.ravel().tolist()
