"""Read the observation errors, and apply their correlation matrix R as an operator."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.locating.coordinates import Coordinates
from xr_wenkf.observations.sets import Observations
from xr_wenkf.observations.tables import ObservedVariable

MOST_DENSE_OBSERVATIONS = 10_000
_PERCENT = "%", "percent"  # which may mean a share of each value


def read_errors(
    observed: ObservedVariable, coords: Coordinates, field: Field, units: str | None, factor: float
) -> tuple[Data | None, Data | None]:
    """Each observation's error in the model's units, and any covariance or perturbations.

    `factor` converts the observed values to the model's `units`. No offset applies to an error.
    """
    options, values, error = observed.options, observed.values, observed.error
    if options.error_covariance is not None:
        covariance = _check_covariance(options.error_covariance, values.size) * factor**2
        return np.sqrt(np.diag(covariance)), covariance
    if options.perturbations is not None:
        draws = _check_perturbations(options.perturbations, values, field) * factor
        return np.full(values.size, np.nan), draws
    if error is None:
        return None, None
    if isinstance(error, xr.DataArray):
        if "units" in error.attrs:
            error_units = error.attrs["units"]
            target_units = units or values.attrs.get("units")
            subject = f"the error of {values.name!r}"
            if error_units in _PERCENT and values.attrs.get("units", "1") not in (*_PERCENT, "1"):
                raise ValueError(f"Give {subject} in the units of its values, and not in percent.")
            factor = conversion(error_units, target_units, subject, observed.substance(field))[0]
        error = align_with(error, values, "error_std")
        error = coords.shaped(error.dims, error.data)
    elif (error := np.asarray(error, float)).ndim and error.shape != values.shape:
        raise ValueError(f"error_std has shape {error.shape}, but the values have {values.shape}.")
    return coords.flat(error.astype(float) * factor), None


def scale_errors(
    errors: Data | None, matrix: Data | None, slope: Array, options: Observations
) -> tuple[Data | None, Data | None]:
    """Scale what `read_errors` returns by the `slope` of a conversion at each observation."""
    slope = np.where(np.isnan(slope), 1.0, slope)
    if matrix is not None:
        matrix = matrix * (np.outer(slope, slope) if options.perturbations is None else slope)
    return None if errors is None else errors * slope, matrix


def align_with(
    array: xr.DataArray, values: xr.DataArray, option: str, *extra_dims: Hashable
) -> xr.DataArray:
    """Check an option's array against the observed `values`, and put it in their order.

    It may also have the `extra_dims`, which the values lack.
    """
    if any(values.sizes.get(d) != n for d, n in array.sizes.items() if d not in extra_dims):
        raise ValueError(
            f"{option} has dimensions {dict(array.sizes)}, but the values {dict(values.sizes)}."
        )
    for dim, index in values.indexes.items():
        if dim in array.indexes and not index.equals(array.indexes[dim]):
            if not index.is_unique or set(index) != set(array.indexes[dim]):
                raise ValueError(f"{option} and the values differ in their coordinate {dim!r}.")
            array = array.reindex({dim: index})
    return array


def _check_covariance(given: object, count: int) -> Array:
    if count > MOST_DENSE_OBSERVATIONS:
        raise ValueError(
            f"An error covariance of {count:,} observations is past the limit of "
            f"{MOST_DENSE_OBSERVATIONS:,}. Split them into independent sets."
        )
    matrix = np.asarray(given, float)
    if matrix.shape != (count, count):
        raise ValueError(f"error_covariance has shape {matrix.shape}, not {(count, count)}.")
    try:
        if not np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-9 * np.abs(matrix).max(initial=0)):
            raise np.linalg.LinAlgError
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("error_covariance must be symmetric and positive definite.") from None
    return matrix


def _check_perturbations(draws: xr.DataArray, values: xr.DataArray, field: Field) -> Data:
    member = field.ensemble.member
    members = field.variable.sizes[member]
    sizes = {member: members, **values.sizes}
    if not isinstance(draws, xr.DataArray) or dict(draws.sizes) != sizes:
        raise ValueError(f"perturbations must be a DataArray with sizes {sizes}.")
    draws = align_with(draws, values, "perturbations", member).transpose(member, *values.dims)
    data = draws.data.reshape(members, -1).astype(float)
    return data - data.mean(0)


@dataclass(frozen=True)
class Errors:
    """Independent errors. Vectors (vector, observation) are scaled by the errors, so R = I."""

    def times(self, vectors: Array) -> Array:
        """Multiply by R."""
        return vectors

    def divide(self, vectors: Array) -> Array:
        """Multiply by the inverse of R."""
        return vectors

    def whiten(self, vectors: Array) -> Array:
        """Multiply by the symmetric R^-1/2, which keeps each observation nearest its own place."""
        return vectors

    def draws(self, normal: Array) -> Array:
        """Turn centred white noise into an observation perturbation for each member."""
        return normal


@dataclass(frozen=True)
class CorrelatedErrors(Errors):
    """Observation errors with a full correlation matrix R."""

    correlation: Array

    def times(self, vectors: Array) -> Array:
        return (vectors @ self.correlation).astype(vectors.dtype)

    def divide(self, vectors: Array) -> Array:
        return np.linalg.solve(self.correlation, vectors.T).T

    @cached_property
    def _inverse_root(self) -> Array:
        values, vectors = np.linalg.eigh(self.correlation)
        return vectors / np.sqrt(values.clip(1e-12)) @ vectors.T

    def whiten(self, vectors: Array) -> Array:
        return (vectors @ self._inverse_root).astype(vectors.dtype)

    def draws(self, normal: Array) -> Array:
        return normal @ np.linalg.cholesky(self.correlation).T


@dataclass(frozen=True)
class SampledErrors(Errors):
    """R is the sample covariance of given perturbations, or if `spectral` its diagonal.

    That R may be singular, so `divide` treats it as its mean variance.
    """

    perturbations: Array
    spectral: bool

    @property
    def root(self) -> Array:
        """The square root E (member, observation) of R = E' E."""
        return self.perturbations / np.sqrt(len(self.perturbations) - 1)

    def times(self, vectors: Array) -> Array:
        return vectors @ self.root.T @ self.root

    def draws(self, normal: Array) -> Array:
        return self.perturbations
