"""Sums that are the same in every member, such as a column's layers less its sea level.

A filter keeps such a sum only if all its terms get the same weights. Vertical localization, a
static covariance and clipping each break that.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.grids.planes import is_missing
from xr_wenkf.grids.sentinels import is_customary_fill
from xr_wenkf.laws.cellwise import Law
from xr_wenkf.laws.floors import find_pile
from xr_wenkf.laws.tally import LowEnd
from xr_wenkf.numerics.arrays import Array, Block, clip_inward

STEP = "step"  # among the attributes of a sample: the step in which packed values are stored
_EXACT = 1e-4  # the spread of a sum over that of its terms, below which it counts as constant
_MOST_TERMS = 8  # that lie in variables of their own
_LEAST_CELLS = 12
_MOST_ROWS = 20_000
_SHRINKS_TO = 0.01  # a positive part with no floor keeps this share of its least forecast
_PASSES = 10
_CAP_DIGITS = 5  # to which sums must agree at a cap


class SumTerm(NamedTuple):
    """A variable, or with `dim` its sum along that dimension, and its sign."""

    name: Hashable
    dim: Hashable | None = None
    sign: int = 1

    def of(self, variables: Mapping[Hashable, xr.Variable]) -> xr.Variable:
        """The term's values in float64. Missing parts count as zero."""
        values = variables[self.name].to_base_variable().astype(float).fillna(0)
        return self.sign * (values if self.dim is None else values.sum([self.dim]))

    def __str__(self) -> str:
        text = self.name if self.dim is None else f"sum({self.name}, {self.dim})"
        return f"- {text}" if self.sign < 0 else f"+ {text}"


Sum = tuple[SumTerm, ...]
Fills = tuple[float, ...]


def describe_sum(terms: Sum) -> str:
    """A constant sum in a few words."""
    return " ".join(map(str, terms)).removeprefix("+ ") + " constant"


def find_sums(
    sample: Mapping[Hashable, xr.Variable], along: Mapping[Hashable, Sequence[Hashable]]
) -> list[Sum]:
    """The sums that are constant over the members, which lie along the first axis of `sample`.

    `along` gives the dimensions over which each variable may be summed. The terms of one sum have
    the same units, and the same dimensions after summing.
    """
    groups: dict[frozenset[Hashable], list[SumTerm]] = {}
    for name in sorted(sample, key=str):
        for dim in (*along[name], None):
            groups.setdefault(frozenset(sample[name].dims) - {dim}, []).append(SumTerm(name, dim))
    sums: list[Sum] = []
    for _, terms in sorted(groups.items(), key=lambda group: -len(group[0])):
        if len(terms) > 1 or terms[0].dim is not None:
            for candidate in _find_in_group(sample, terms):
                adjusted = {term.name for accepted in sums for term in list_parts(accepted)}
                if not adjusted & {term.name for term in candidate}:
                    sums.append(candidate)
    # A sum along a dimension is kept last, since it takes its other terms as they then are.
    return sorted(sums, key=lambda terms: terms[0].dim is not None)


def list_parts(terms: Sum) -> Sum:
    """The terms that may be adjusted to keep a sum: only the first, if that is itself a sum."""
    return terms[:1] if terms[0].dim is not None else terms


def _find_in_group(sample: Mapping[Hashable, xr.Variable], terms: list[SumTerm]) -> Iterator[Sum]:
    """Explain each term's anomalies by those of the others, adding one at a time."""
    dims = [dim for dim in sample[terms[0].name].dims if dim != terms[0].dim]
    rows, scales, noises = zip(*(_measure(sample, term, dims) for term in terms), strict=True)
    anomalies = np.array(rows)
    units = [sample[term.name].attrs.get("units") for term in terms]
    gram = anomalies @ anomalies.T
    for base in sorted(range(len(terms)), key=lambda number: terms[number].dim is None):
        if not scales[base]:
            continue
        same_units = [unit is None or units[base] in (None, unit) for unit in units]
        other_name = [term.name != terms[base].name for term in terms]
        free = np.array(same_units) & other_name & (gram.diagonal() > 0)
        for signs in _propose(gram, base, free):
            used = np.flatnonzero(signs)
            scale, noise = np.take(scales, used), np.take(noises, used)
            misfit = np.linalg.norm(signs[used] @ anomalies[used])
            allowed = min(max(_EXACT * scale.max(), 4 * noise.sum()), 0.1 * scale.min())
            order = sorted(used, key=lambda number: number != base)
            candidate = tuple(terms[number]._replace(sign=int(signs[number])) for number in order)
            if misfit <= allowed and _is_plausible(candidate, sample):
                yield candidate
                break


def _propose(gram: Array, base: int, free: Array) -> Iterator[Array]:
    """The signs of sums with the term `base`, by greedy least squares. The longest come first.

    Layers may seem to have a constant sum, when a far smaller sea level explains the rest.
    """
    chosen: list[int] = []
    proposals = [np.eye(len(gram))[base]]
    rest, free = gram.copy(), free.copy()
    for _ in range(_MOST_TERMS - 1):
        free &= rest.diagonal() > 1e-12 * gram.diagonal()
        if not free.any() or rest[base, base] <= 1e-14 * gram[base, base]:
            break
        gains = np.where(free, rest[base] ** 2 / np.where(free, rest.diagonal(), 1), -1)
        chosen.append(best := int(gains.argmax()))
        rest = rest - np.outer(rest[best], rest[best]) / rest[best, best]
        weights = np.linalg.lstsq(gram[np.ix_(chosen, chosen)], gram[chosen, base])[0]
        if np.abs(weights).max() < 1.1 and np.abs(weights - weights.round()).max() < 0.1:
            proposals.append(proposals[0].copy())
            proposals[-1][chosen] = -weights.round()
    yield from reversed(proposals)


def _measure(
    sample: Mapping[Hashable, xr.Variable], term: SumTerm, dims: list[Hashable]
) -> tuple[Array, float, float]:
    """A term's anomalies as a row, the size of its parts' anomalies, and that of their rounding."""
    variable = sample[term.name]
    values = variable.transpose(*dims, ...).values
    parts = np.nan_to_num(values.astype(float))
    parts = parts.reshape(len(values), -1, variable.sizes.get(term.dim, 1))
    parts = parts[:, :: max(parts.shape[1] * len(parts) // _MOST_ROWS, 1)]
    anomalies = parts[1:] - parts[0]
    differ = anomalies.any((0, 2))
    noise = np.finfo(values.dtype).eps * np.linalg.norm(np.abs(parts[1:, differ]).sum(2))
    noise += variable.attrs.get(STEP, 0) * np.sqrt(anomalies[:, differ].size / 6)
    scale = np.linalg.norm(anomalies) if differ.sum() >= _LEAST_CELLS else 0
    return anomalies.sum(2).ravel(), float(scale), float(noise)


def _is_plausible(terms: Sum, sample: Mapping[Hashable, xr.Variable]) -> bool:
    """Whether a relation is a sum, and not only a field and its copy or its negative."""
    summed = [term for term in terms if term.dim is not None]
    if len({term.name for term in terms}) < len(terms) or (summed and terms[0].dim is None):
        return False
    if len(summed) == 1 or (len(terms) > 2 and not summed):
        return True
    amounts = summed or terms
    is_positive = all(t.sign > 0 and not (sample[t.name].values < 0).any() for t in amounts)
    return len(terms) > 1 and is_positive


def share_out(new: Block, old: Block, change: Block, fills: Fills, *laws: Law) -> Block:
    """Adjust the parts `new`, so that their sum is that of `old` plus `change`.

    `new` and `old` are (member, ..., part), and `change` has length one along the parts. It is NaN
    where nothing is to be done. `laws` are those of each part, or one for all. Parts with a floor
    share the misfit in proportion to their height above it, and others to their spread.
    """
    floors, ceilings = np.array([(law.floor, law.ceiling) for law in laws]).T
    # Undeclared fills are detected on whole planes, which these columns are not. But the update,
    # which had the planes, left the fills unchanged.
    present = ~(is_missing(old, fills) | ((new == old) & is_customary_fill(old)))
    values, before = (np.where(present, parts, 0).astype(float) for parts in (new, old))
    wanted = before.sum(-1, keepdims=True) + change
    slack = 2 * np.finfo(new.dtype).eps * np.abs(before).sum(-1, keepdims=True)
    spread = np.ptp(before, axis=0)
    is_positive = (before >= 0).all((0, -1), keepdims=True)
    low = np.where(np.isinf(floors) & is_positive, _SHRINKS_TO * before.min(0), floors)
    is_free = present & ((spread > 0) | (values != before) | ~spread.any(-1, keepdims=True))
    is_off = (np.abs(wanted - values.sum(-1, keepdims=True)) > slack) | (
        ((values < low) & (values != before)).any(-1, keepdims=True) & np.isfinite(change)
    )
    if not is_off.any():
        return new
    for _ in range(_PASSES):
        values = np.where(is_free, values.clip(low, ceilings), values)
        misfit = np.where(is_off, wanted - values.sum(-1, keepdims=True), 0)
        if (np.abs(misfit) <= slack / 8).all():
            break
        has_room = is_free & np.where(misfit > 0, values < ceilings, values > low)
        weights = has_room * np.where(np.isfinite(low), values - low, spread)
        weights = np.where(weights.any(-1, keepdims=True), weights, has_room)
        values += misfit * weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)
    kept = clip_inward(values.astype(new.dtype), low, ceilings)
    return np.where(is_off & is_free, kept, new)


class Cap(NamedTuple):
    """An upper bound on a sum of shares along a dimension, such as the ice cover of a cell."""

    name: Hashable
    dim: Hashable
    most: float

    def __str__(self) -> str:
        return f"sum({self.name}, {self.dim}) <= {self.most:.6g}"


def find_caps(
    sample: Mapping[Hashable, xr.Variable], along: Mapping[Hashable, Sequence[Hashable]]
) -> Iterator[Cap]:
    """Find the caps: ceilings at which the sums pile up, and which no part's ceiling implies."""
    for name, variable in sample.items():
        if (variable.values < 0).any():
            continue
        for dim in along[name]:
            totals = SumTerm(name, dim).of(sample).values
            largest = totals.max()
            if not 0 < largest < (1 - 1e-6) * variable.sizes[dim] * float(variable.max()):
                continue
            shares = (totals / largest).round(_CAP_DIGITS)
            most = shares.max(0)
            high = LowEnd.of(shares, -most, shares.min(0) < most, sign=-1)
            if find_pile(high, len(shares)) == -1:
                yield Cap(name, dim, float(np.median(totals[shares == 1])))


def limit_sum(
    shares: xr.Variable, forecast: xr.Variable, dim: Hashable, most: float | xr.Variable = 1
) -> xr.Variable:
    """Scale down the shares that sum to over `most` along `dim`, in the cells that changed."""
    is_share = abs(forecast) <= 10 * most  # and no fill value
    changed = ((shares != forecast) & is_share).any([dim])
    total = shares.astype(float).where(is_share).sum([dim]) / most
    margin = 1 + 2 * float(np.finfo(shares.dtype).eps)
    scaled = shares / (total * margin).where(is_share & (total > 1) & changed, 1)
    return shares.copy(data=scaled.transpose(*shares.dims).data.astype(shares.dtype))
