"""An archive of past states as further members, which add to the covariance and are not updated.

The joint ensemble has the forecast's mean, and the sample covariance (1 - w) P + w A, with the
archive's A scaled to the variance of the forecast's P on each plane. Every covariance here is
quadratic in the anomalies, so each becomes the same weighted sum.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Data, Field
from xr_wenkf.grids.planes import missing
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.units import conversion

_PLANES = 4
_LAGS = (1, 2, 4, 8)
_TOLERATED = 0.45  # the logarithm of a ratio of length scales that cuts the weight to 1 / e
_MOST_WEIGHT = 0.95
MOST_STATES = 100  # more would cost much, and lower the sampling error little


@dataclass(frozen=True)
class Mixture:
    """How an ensemble and an archive share the covariance."""

    members: int
    states: int
    weight: float
    scale: float = 1.0  # the spread of the members over that of the archive, on a few planes

    @property
    def own(self) -> float:
        """The factor on the anomalies of the members."""
        degrees = self.members + self.states - 1
        return math.sqrt((1 - self.weight) * degrees / max(self.members - 1, 1))

    @property
    def archived(self) -> float:
        """The factor on those of the archive."""
        return math.sqrt(self.weight * (self.members + self.states - 1) / (self.states - 1))

    def larger_part(self, anomalies: Array) -> Array:
        """Of joint anomalies and any shifts of them, the part that has more of the variance.

        Its members are alike, as cross-validation needs. It is scaled to the whole variance.
        """
        shifts = anomalies.reshape(-1, self.members + self.states, *anomalies.shape[1:])
        part = shifts[:, self.members :] if self.weight >= 0.5 else shifts[:, : self.members]
        share = max(self.weight, 1 - self.weight)
        return part.reshape(-1, *anomalies.shape[1:]) / math.sqrt(share)

    @property
    def effective_members(self) -> float:
        """How many equal members would have the same sampling error."""
        own = (1 - self.weight) ** 2 / max(self.members - 1, 1)
        return 1 + 1 / (own + self.weight**2 / (self.states - 1))


def as_members(archive: xr.Dataset, forecast: Ensemble, names: list[Hashable]) -> xr.Dataset:
    """The variables `names` of the archive on the forecast's dimensions, as members."""
    dataset, member = forecast.dataset, forecast.member
    if absent := [name for name in names if name not in archive.data_vars]:
        raise ValueError(
            f"The archive has no {absent[0]!r}. Add it, or leave it out with variables=."
        )
    own, variables = Ensemble(archive), {}
    for name in names:
        variable, like = archive[name].variable.to_base_variable(), dataset[name].variable
        along = [
            dim
            for dim, size in variable.sizes.items()
            if dim in (member, own.member) or dim not in like.dims or like.sizes[dim] == 1 < size
        ]
        sizes = {dim: size for dim, size in like.sizes.items() if dim != member}
        rest = {dim: size for dim, size in variable.sizes.items() if dim not in along}
        if {d: n for d, n in rest.items() if n > 1} != {d: n for d, n in sizes.items() if n > 1}:
            raise ValueError(
                f"The archive is on another grid: {name!r} has {dict(variable.sizes)} there, and "
                f"{sizes} in the forecast."
            )
        _check_coordinates(archive[name], dataset, along)
        data = variable.transpose(*along, *(dim for dim in sizes if dim in rest)).data
        factor, offset = conversion(
            variable.attrs.get("units"), like.attrs.get("units"), f"the archive's {name!r}"
        )
        data = data.reshape(-1, *sizes.values())
        if len(data) > MOST_STATES:
            data = data[np.linspace(0, len(data) - 1, MOST_STATES).round().astype(int)]
        data = data.astype(like.dtype)
        data = data if (factor, offset) == (1, 0) else (data * factor + offset).astype(like.dtype)
        variables[name] = xr.Variable((member, *sizes), data, like.attrs, like.encoding).transpose(
            *like.dims
        )
    if len(counts := {v.sizes[member] for v in variables.values()}) > 1 or min(counts) < 2:
        raise ValueError(
            f"An archive needs at least 2 states of every variable, but has {sorted(counts)}."
        )
    return without_members(forecast).assign(variables)


def without_members(ensemble: Ensemble) -> xr.Dataset:
    """What does not differ between the members, and the first one's positions and masks."""
    dataset, member, state = ensemble.dataset, ensemble.member, ensemble.layout.variables
    return dataset.drop_vars(state).isel({member: 0}, drop=True, missing_dims="ignore")


def _check_coordinates(array: xr.DataArray, dataset: xr.Dataset, along: list[Hashable]) -> None:
    for name, own in array.coords.items():
        other = dataset.variables.get(name)
        if (
            other is not None
            and own.ndim
            and own.dtype.kind in "iuf"
            and not set(own.dims) & set(along)
        ):
            values = (
                own.variable.transpose(*other.dims).values
                if own.ndim == other.ndim
                else other.values
            )
            if own.size > 1 and not np.allclose(values, other.values, 1e-6, 1e-9, equal_nan=True):
                raise ValueError(
                    f"The archive is on another grid: its {name!r} differs from the forecast's."
                )


def mixture_of(own: Field, archived: Field, run: Runner) -> Lazy[Mixture]:
    """From a few planes of one variable."""
    blocks = [field.canonical() for field in (own, archived)]
    members, states = map(len, blocks)
    if members == 1:
        return run.constant(Mixture(1, states, 1.0))
    steps = [
        max(size // _PLANES, 1) if i == 0 else size for i, size in enumerate(own.extra_shape[::-1])
    ]
    some = (slice(None), *(slice(None, None, step) for step in steps[::-1]))
    return run.call(_mixture, *(run.operand(block[some]) for block in blocks), len(own.axes))


def _mixture(own: Array, archived: Array, axes: int) -> Mixture:
    """The shrinkage of Ledoit and Wolf toward the archive, cut where the length scales differ.

    That rule weighs sampling error against misfit entry by entry, and so hardly sees a wrong scale
    behind the noise of a few members. Averages over the planes see it well.
    """
    blocks = [
        block.reshape(len(block), -1, *block.shape[block.ndim - axes :])
        for block in (own, archived)
    ]
    valid: Array = ~np.asarray(missing(blocks[0]).any(0) | missing(blocks[1]).any(0))
    (a, wanted), (b, found) = (_standardized(block, valid) for block in blocks)
    varying = (wanted > 0) & (found > 0)
    scale = np.exp(np.log(wanted[varying] / found[varying]).sum() / max(varying.sum(), 1))
    degrees, noise, misfit, ratios = len(a) - 1, 0.0, 0.0, []
    for axis in range(2, a.ndim):
        for lag in (lag for lag in _LAGS if 2 * lag < a.shape[axis]):
            here, there = (
                (slice(None),) * axis + (part,) for part in (slice(-lag), slice(lag, None))
            )
            both = valid[here[1:]] & valid[there[1:]]
            (c, left, right), (past, *ends) = (
                [
                    np.einsum("k...,k...->...", x[i], x[j])[both]
                    for i, j in ((here, there), (here, here), (there, there))
                ]
                for x in (a, b)
            )
            variance = (left * right + (1 - 2 / degrees) * c**2) / (degrees + 2)
            noise += variance.sum() * degrees / max(degrees - 1, 1)
            misfit += np.sum((c - past) ** 2)
            steps = np.sum(left + right - 2 * c), np.sum(sum(ends) - 2 * past)
            if min(steps) > 0:
                ratios.append(math.log(steps[0] / steps[1]) / 2)
    equal = (len(b) - 1) / (len(a) + len(b) - 2)
    mismatch = float(np.abs(ratios).max(initial=0) + np.abs(ratios).sum() / max(len(ratios), 1)) / 2
    weight = min(noise / misfit if misfit else 1, equal, _MOST_WEIGHT)
    weight = max(weight, 0) * math.exp(-((mismatch / _TOLERATED) ** 2))
    return Mixture(len(a), len(b), round(weight, 2), scale)


def _standardized(block: Array, valid: Array) -> tuple[Array, Array]:
    anomalies = np.where(valid, block, 0).astype(float)
    anomalies -= anomalies.mean(0)
    size = np.sqrt(np.sum(anomalies**2, (0, *range(2, block.ndim)), keepdims=True))
    return anomalies / np.where(size > 0, size, 1), size / math.sqrt(len(block) - 1)


def joined(
    own: Field, archived: Field | None, mixture: Lazy[Mixture], states: int, run: Runner
) -> xr.Variable:
    """The joint ensemble of one variable. Without an archive of it, those members are the mean."""
    dims = own.ordered_dims
    blocks = [field.variable.transpose(*dims).data for field in (own, archived) if field]
    data = with_states(blocks, len(own.grid.dims), mixture, states, run, own.metadata().fills)
    return xr.Variable(dims, data, own.variable.attrs, own.variable.encoding).transpose(
        *own.variable.dims
    )


def with_states(
    blocks: list[Data],
    axes: int,
    mixture: Lazy[Mixture],
    states: int,
    run: Runner,
    fills: tuple[float, ...] = (),
) -> Data:
    """Join blocks (member, ..., *grid) of the forecast and of any archive.

    Equivalents have no `axes`, and take the scale of the fields.
    """
    members, block = len(blocks[0]), np.concatenate(blocks)
    shape = members + states, *block.shape[block.ndim - axes :]
    return run.map_planes(_joint, [block], (members, axes, fills, mixture), shape)


def _joint(
    block: Array, members: int, axes: int, fills: tuple[float, ...], mixture: Mixture
) -> Array:
    own, archived = block[:members], block[members:]
    valid = ~missing(own, fills).any(0)
    values = np.where(valid, own, 0).astype(float)
    mean = values[0] + (values - values[0]).mean(0)
    anomalies, past = values - mean, np.zeros((mixture.states, *mean.shape))
    if len(archived):
        past = np.where(valid & ~missing(archived, fills).any(0), archived, 0).astype(float)
        past -= past[0].copy()
        past -= past.mean(0)
    if members > 1 and not axes:
        past *= mixture.scale
    elif members > 1:
        past *= anomalies.any(0)  # a wall stays one
        planes = (0, *range(block.ndim - axes, block.ndim))
        wanted, found = (
            np.sum(a**2, planes, keepdims=True) / (len(a) - 1) for a in (anomalies, past)
        )
        past *= np.sqrt(wanted / np.where(found > 0, found, np.inf))
    joint = mean + np.concatenate([mixture.own * anomalies, mixture.archived * past])
    gaps = np.concatenate([own, np.broadcast_to(own[:1], past.shape)])
    return np.where(valid, joint, gaps).astype(block.dtype)


def own_members(analysis: Array, joint: Array, forecast: Array, mixture: Mixture) -> Array:
    """The forecast's members, moved as those of the joint ensemble were."""
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(analysis.astype(float) - joint)
    own = changes[: mixture.members]
    about = (own - own.mean(0)) / mixture.own if mixture.members > 1 else 0
    return (forecast + (changes.mean(0) + about)).astype(forecast.dtype)
