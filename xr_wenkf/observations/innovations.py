"""Innovations: observed values together with the ensemble's H(x), as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_wenkf.aliases import Keywords
from xr_wenkf.execution.tasks import Lazy
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.numerics.arrays import (
    Array,
    Indices,
    Lines,
    ObservationVectors,
    PerObservation,
    count_bytes,
    join,
)
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.statistics.anamorphosis import Transform
from xr_wenkf.numerics.statistics.noise import draw_normal
from xr_wenkf.observations.errors import CorrelatedErrors, Errors, SampledErrors
from xr_wenkf.observations.predictors import Predictors
from xr_wenkf.observations.status import STATUS_NAMES, Status

# Below this share of the spread, an error would be lost in the rounding of H B H' + R.
_LEAST_ERROR = 1e-5


class Origin(NamedTuple):
    """How a set's observations were given. This is the same for all rows, and never changes."""

    column: str  # the name that the values have in their set
    error_model: str  # independent, covariance, sample or spectral
    has_errors: bool  # if not, the errors are ones until they are calibrated
    is_precomputed: bool  # whether H(x) came with the observations
    is_derived: bool  # whether H(x) is precomputed or from an operator
    has_place: bool
    has_level: bool
    period: float | None  # such as 360, if the values are angles


class Screening(NamedTuple):
    """What only the screening step reads or sets."""

    rejected: PerObservation | None  # the status from flags and terrain, until it is applied
    lag: PerObservation | None  # seconds after the model's time
    channels: Indices | None  # with precomputed H(x): superobs keep these numbers apart
    is_instant: bool  # False if the model's time stands for a period, as that of a daily mean does
    site_width: float  # cells by which rounding may move a position; none on a grid
    outlier_threshold: float | None
    cells: Lines | None  # the grid to form superobs on, until they are formed
    extent: tuple[float, ...] = ()  # the range of the mean field on the observed planes
    mismatch: tuple[str, str] | None = None  # the set's label, and why it is not used

    def list_columns(self) -> Keywords:
        """Its arrays that have an entry for each observation, by name."""
        columns = {"rejected": self.rejected, "lag": self.lag, "channels": self.channels}
        return {name: column for name, column in columns.items() if column is not None}


class Superobs(NamedTuple):
    """How a set's original observations were averaged into its rows, which are superobs."""

    counts: PerObservation  # the number of observations in each superob
    dropped: Array  # the number of observations that are in no superob, by status
    rows: Indices | None  # the superob that each of `Innovations.numbers` went into, or -1


@dataclass(frozen=True)
class Innovations:
    """One set's observations of one variable, with their errors, status and H(x).

    A member's H(x) is mean + unit * sqrt(N - 1) * anomaly. Before the predict step, and where there
    is no H(x), the mean is NaN and the other two are zero.
    """

    name: str
    source: int  # the number of the observed field
    # Fractional indices along each canonical dimension after the member's.
    positions: list[PerObservation]
    corners: Stencil | None  # on a mesh, where `positions` has only the nearest point
    status: PerObservation
    identity: PerObservation  # a hash of variable, time and place, which keys the random draws
    numbers: Indices | None  # of the original observations, counted through all sets
    values: PerObservation
    errors: PerObservation
    matrix: Array | None  # the error covariance, or the given perturbations
    predictors: Predictors | None  # of the instrument's bias
    members: int
    mean: PerObservation
    unit: PerObservation  # the spread of the planes that each observation lies between
    anomalies: ObservationVectors  # of H(x), followed by those of any shifted members
    origin: Origin
    screening: Screening
    superobs: Superobs | None = None
    transform: Transform | None = None  # that the values, the errors and H(x) are in
    # Whether many values lie at a limit of that transform, as reports of no rain do. Their
    # Gaussian errors then depend on the values, so the innovations say little about those errors.
    is_censored: bool = False
    noise: float = 1.0  # the factor on the draws of the error
    inflation: float = (
        1.0  # as chosen by calibration; the choice of localization radii allows for it
    )

    def __len__(self) -> int:
        return len(self.status)

    def __sizeof__(self) -> int:
        parts = *self.positions, *self.screening, *(self.superobs or ()), *vars(self).values()
        return count_bytes(*parts)

    def __getitem__(self, rows: Indices) -> "Innovations":
        """Select observations by their indices, which must ascend."""
        if len(rows) == len(self):
            return self
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and self.matrix is None:
            rows = slice(rows[0], rows[-1] + 1)  # type: ignore[assignment]
        names = ("status", "identity", "values", "errors", "mean", "unit", "anomalies")
        arrays = {n: getattr(self, n)[..., rows] for n in names if getattr(self, n).size}
        if self.corners:
            arrays["corners"] = self.corners[rows]
        columns = {name: column[rows] for name, column in self.screening.list_columns().items()}
        arrays["screening"] = self.screening._replace(**columns)
        if self.superobs:
            arrays["superobs"] = self.superobs._replace(counts=self.superobs.counts[rows])
        if self.predictors:
            arrays["predictors"] = self.predictors.select(rows)
        if self.matrix is not None:
            is_covariance = self.origin.error_model == "covariance"
            arrays["matrix"] = (
                self.matrix[np.ix_(rows, rows)] if is_covariance else self.matrix[:, rows]
            )
        return replace(self, positions=[position[rows] for position in self.positions], **arrays)

    def tally(self) -> Array:
        """Count the observations by status. A superob counts as all that it averages."""
        if self.superobs is None:
            return np.bincount(self.status, minlength=len(STATUS_NAMES))
        counts = np.bincount(self.status, self.superobs.counts, len(STATUS_NAMES))
        return counts.astype(int) + self.superobs.dropped

    def spread(self) -> PerObservation:
        """The ensemble's standard deviation of H(x)."""
        anomalies = self.anomalies[: self.members]
        return self.unit * np.sqrt(np.einsum("kp,kp->p", anomalies, anomalies))

    def equivalents(self) -> ObservationVectors:
        """Each member's H(x), as (member, observation)."""
        return self.anomalies[: self.members] * (self.unit * np.sqrt(self.members - 1)) + self.mean

    @cached_property
    def scale(self) -> PerObservation:
        """The observation errors, with a tiny floor. The solve divides everything by them."""
        return np.maximum(self.errors, _LEAST_ERROR * self.unit)

    def innovation(self) -> PerObservation:
        """The innovations: observed value minus mean H(x), divided by the error."""
        return (self.values - self.mean) / self.scale

    def predicted(self, shifted: bool = False) -> ObservationVectors:
        """Y: the anomalies of H(x) divided by the errors, with `shifted` members if asked."""
        gain = (self.unit / self.scale).astype(self.anomalies.dtype)
        return self.anomalies[: None if shifted else self.members] * gain

    def correlation(self) -> Errors:
        """The correlation of the errors, which is R after scaling, as an operator."""
        if self.matrix is None:
            return Errors()
        if self.origin.error_model == "covariance":
            return CorrelatedErrors(self.matrix / np.outer(self.errors, self.errors))
        return SampledErrors(self.matrix / self.scale, self.origin.error_model == "spectral")


def select_used(sets: Sequence[Innovations]) -> list[Innovations]:
    """Keep the observations that passed screening. Drop empty sets and shifted members."""
    unshifted = (replace(rows, anomalies=rows.anomalies[: rows.members]) for rows in sets)
    used = (rows[np.flatnonzero(rows.status == Status.used)] for rows in unshifted)
    return [rows for rows in used if len(rows)]


def draw_perturbations(
    sets: Sequence[Innovations], seed: int, dtype: np.dtype
) -> ObservationVectors:
    """Draw centred observation perturbations for each member, divided by the errors."""
    draws = []
    for rows in sets:
        normal = draw_normal(seed, rows.identity, rows.members)
        if rows.matrix is not None or dtype != normal.dtype:
            normal = normal - normal.mean(0, dtype=float)
        draws.append(rows.correlation().draws(normal if rows.noise == 1 else rows.noise * normal))
    return join(draws)


def split_equivalents(predicted: Array) -> tuple[Array, Array, Array]:
    """Split precomputed H(x) into mean, unit and anomalies. A gap gives a NaN mean."""
    is_complete = ~is_missing(predicted.astype(float)).any(0)
    values = np.where(is_complete, predicted, 0).astype(float)
    mean = values.mean(0)
    unit = values.std(0, ddof=1) * (values != values[0]).any(0)
    anomalies = (values - mean) / np.where(unit > 0, unit * np.sqrt(len(values) - 1), np.inf)
    dtype = np.promote_types(predicted.dtype, np.float32)
    return np.where(is_complete, mean, np.nan), unit, anomalies.astype(dtype)


Sets = Lazy[list[Innovations]]  # one item for each observed variable of each set of observations
