"""The predictors of an instrument's bias: an offset, and the columns that `bias=` names."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xr_wenkf.grids.fields import declared_fills
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.numerics.arrays import Array, Indices, Mask
from xr_wenkf.observations.locating.coordinates import Coordinates

MOST_COEFFICIENTS = 2000


class BiasTerm(NamedTuple):
    """One coefficient of a bias. A slope's predictor is (column - centre) / scale."""

    label: str
    is_value: bool = False  # whether it is the offset for one value of a text column
    centre: float = 0.0
    scale: float | None = None  # None for an offset


class Predictors(NamedTuple):
    """What a set's bias is linear in, as a matrix (observation, term). The offset comes first."""

    matrix: sparse.csr_array
    terms: list[BiasTerm]
    # Whether the offset is a product's datum, as altimetry has. It needs no unbiased set as anchor.
    is_datum: bool = False

    @property
    def is_value(self) -> list[bool]:
        """Whether each term is the offset for one value of a text column."""
        return [term.is_value for term in self.terms]

    def select(self, rows: Indices | slice) -> "Predictors":
        """The predictors of some observations."""
        return self._replace(matrix=self.matrix[rows])

    def describe(self, coefficients: Array) -> dict[str, float]:
        """The coefficients by label, with the centring and scaling of the columns undone."""
        pairs = zip(self.terms, coefficients.tolist(), strict=True)
        by_label = {term.label: value / (term.scale or 1) for term, value in pairs}
        centring = sum(term.centre * by_label[term.label] for term in self.terms if term.scale)
        by_label[self.terms[0].label] -= centring
        return by_label


def build_predictors(
    columns: Mapping[Hashable, xr.DataArray], coords: Coordinates
) -> tuple[Predictors, Mask]:
    """The predictors of each observation, and which observations lack a number in a column."""
    matrices = [sparse.csr_array(np.ones((coords.count, 1)))]
    terms = [BiasTerm("offset")]
    lacking = np.zeros(coords.count, bool)
    for name, column in columns.items():
        if not set(column.dims) <= set(coords.dims):
            raise ValueError(
                f"bias={name!r} has the dimensions {column.dims}, but the values {coords.dims}."
            )
        values = coords.flat(coords.shaped(column.dims, column.values))
        if values.dtype.kind in "iufMm":
            numbers = _as_numbers(values, column)
            gaps = np.isnan(numbers)
            lacking |= gaps
            present = np.sort(numbers[~gaps]) if not gaps.all() else np.zeros(1)
            centre, scale = float(present.mean()), float(present.std()) or 1.0
            matrices.append(sparse.csr_array(np.nan_to_num((numbers - centre) / scale)[:, None]))
            terms.append(BiasTerm(f"slope on {name}", centre=centre, scale=scale))
            continue
        texts = pd.Series(values, dtype=object).map(_as_text)
        codes, labels = pd.factorize(texts, sort=True)
        if len(terms) + len(labels) > MOST_COEFFICIENTS:
            raise ValueError(
                f"bias={name!r} has {len(labels):,} different values, which is past the limit of "
                f"{MOST_COEFFICIENTS:,} coefficients for a set."
            )
        ones = np.ones(len(codes)), (np.arange(len(codes)), codes)
        matrices.append(sparse.csr_array(ones, (len(codes), len(labels))))
        terms += [BiasTerm(f"{name} {label!r}", is_value=True) for label in labels]
    return Predictors(sparse.csr_array(sparse.hstack(matrices)), terms), lacking


def _as_numbers(values: Array, column: xr.DataArray) -> Array:
    """Numbers with NaN in their gaps. Times count in days from the first."""
    if values.dtype.kind in "Mm":
        return np.asarray((values - pd.Index(values).min().to_numpy()) / np.timedelta64(1, "D"))
    numbers = values.astype(float)
    return np.where(is_missing(numbers, declared_fills(column)), np.nan, numbers)


def _as_text(value: object) -> str:
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return "" if pd.isna(value) else str(value).strip()
