"""Gather the usable observations of each variable, in an order that does not depend on the input.

The rows are sorted by a hash of their places, and the sets are interleaved. So the first n rows,
for any n, are a fair sample of every set.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # its parts load at their first use

from xr_wenkf.aliases import Keywords
from xr_wenkf.calibration.space import FORECAST, GROUND, HEIGHT, LEVEL, Places, Space
from xr_wenkf.numerics.arrays import Array, Indices, PerObservation, Points, join
from xr_wenkf.numerics.statistics.anamorphosis import Rank
from xr_wenkf.numerics.statistics.noise import hash_into
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_PLACES_IN_A_STEP = 2**10  # positions that are equal at this resolution are one site
_GAP = 5.0  # the ratio of two successive sorted sizes that counts as a gap
_PROFILE_ROWS = 20_000
_BY_ROW = ("sets", "index", "sites", "innovation", "variance", "spread", "unit", "columns")


@dataclass(frozen=True)
class Profile:
    """How the size of the forecast's error changes along the levels, and other dimensions."""

    tables: dict[str, tuple[Array, Array]]  # by covariate: its values, and the logarithm there

    def at(self, covariates: dict[str, Array], count: int) -> Array:
        """The relative size at `count` places. It is 1 on average over the observations."""
        logs = (np.interp(covariates[name], *table) for name, table in self.tables.items())
        return np.exp(sum(logs, np.zeros(count)))


@dataclass(frozen=True)
class PooledRows:
    """One variable's usable observations from all sets, in the model's units."""

    name: str
    source: int | None  # the field that they observe directly, or None if H(x) is derived
    sets: PerObservation  # the number of each row's set
    index: PerObservation  # and its number in that set
    sites: PerObservation  # a hash of the horizontal position
    places: Places
    innovation: PerObservation
    variance: PerObservation  # of the observation error
    spread: PerObservation
    unit: PerObservation
    columns: PerObservation  # each row's column in `stored`
    stored: Array  # the anomalies of H(x) over `unit`, as (member, column)
    profile: Profile
    is_ranked: bool = False  # whether the values are normal scores, from the transform "rank"

    def __len__(self) -> int:
        return len(self.sets)

    def __getitem__(self, index: Indices | slice) -> "PooledRows":
        return replace(self, **{name: getattr(self, name)[index] for name in (*_BY_ROW, "places")})

    @property
    def members(self) -> int:
        """The size of the ensemble."""
        return len(self.stored)

    def anomalies(self, index: Indices) -> Array:
        """The anomalies (..., row, member) of some rows' H(x), over sqrt(N - 1)."""
        return np.moveaxis(self.stored[:, self.columns[index]] * self.unit[index], 0, -1)

    @cached_property
    def amplitude(self) -> PerObservation:
        """The `profile` at each row."""
        return self.profile.at(self.places.covariates, len(self))

    @cached_property
    def typical_variance(self) -> float:
        """The members' mean variance, where the `amplitude` is 1."""
        return float(np.mean((self.spread / self.amplitude) ** 2))

    def coordinates(self, length: float, levels: float) -> Points:
        """The rows as points, scaled by a horizontal `length` and a vertical one in `levels`."""
        planes = [
            values / (levels if name == LEVEL else 1)
            for name, values in self.places.covariates.items()
            if is_an_index(name)
        ]
        return np.column_stack([self.places.points / length, *planes])


def is_an_index(covariate: str) -> bool:
    """Whether a covariate indexes the planes of a field, as the level and the time do."""
    return covariate not in (HEIGHT, GROUND, FORECAST)


def gather_rows(sets: list[Innovations], space: Space) -> list[PooledRows]:
    """Join the sets that observe one field. A set with derived H(x) stays on its own.

    Sets without positions, or with correlated errors, are left out.
    """
    groups: dict[object, list[int]] = {}
    for number, rows in enumerate(sets):
        if rows.origin.has_place and rows.matrix is None and (rows.status == Status.used).any():
            is_direct = space.is_direct(rows)
            groups.setdefault((rows.source,) if is_direct else number, []).append(number)
    return [
        _join(sets, numbers, space, sets[numbers[0]].source if isinstance(key, tuple) else None)
        for key, numbers in sorted(groups.items(), key=lambda group: sets[group[1][0]].name)
    ]


def _join(
    sets: list[Innovations], numbers: list[int], space: Space, source: int | None
) -> PooledRows:
    first = sets[numbers[0]]
    stored = join([sets[number].anomalies[: first.members] for number in numbers])
    parts = []
    start = 0
    for number in numbers:
        parts.append(_sort_set(sets[number], number, start, space, stored))
        start += len(sets[number])
    rows = parts[0]
    if len(parts) > 1:
        arrays: Keywords = {name: join([getattr(p, name) for p in parts], 0) for name in _BY_ROW}
        interleaved = np.lexsort(
            (arrays["sites"], join([np.arange(len(part)) for part in parts], 0))
        )
        rows = replace(rows, places=join_places([part.places for part in parts]), **arrays)[
            interleaved
        ]
    profile = _fit_profile(rows[:_PROFILE_ROWS])
    is_ranked = isinstance(first.transform, Rank)
    return replace(rows, source=source, profile=profile, is_ranked=is_ranked)


def join_places(parts: list[Places]) -> Places:
    """Concatenate places, with the covariates that all of them have."""
    names = [n for n in parts[0].covariates if all(n in part.covariates for part in parts)]
    covariates = {name: join([part.covariates[name] for part in parts], 0) for name in names}
    return Places(join([part.points for part in parts], 0), covariates)


def _sort_set(
    rows: Innovations, number: int, start: int, space: Space, stored: Array
) -> PooledRows:
    used = np.flatnonzero(rows.status == Status.used)
    spread = rows.spread()
    usable = replace(rows, anomalies=np.zeros(0))[used]
    places = space.of_rows(usable)
    sites = hash_points(places.points)
    keys = hash_places(sites, places)
    order = np.argsort(keys)
    if not np.diff(keys[order]).all():
        order = np.lexsort((usable.errors, usable.mean, usable.values, keys))
    index = used[order]
    return PooledRows(
        name=rows.name,
        source=None,
        sets=np.full(len(index), number),
        index=index,
        sites=sites[order],
        places=places[order],
        innovation=(usable.values - usable.mean)[order],
        variance=(usable.scale if rows.origin.has_errors else usable.errors)[order] ** 2,
        spread=spread[index],
        unit=rows.unit[index],
        columns=start + index,
        stored=stored,
        profile=Profile({}),
    )


def hash_points(points: Points) -> Array:
    """One number for each point, which is the same for the points of one site."""
    return hash_into(np.zeros(len(points), np.uint64), *map(_round, points.T))


def hash_places(sites: Array, places: Places) -> Array:
    """One number for each place, from its site's hash and its level or other plane."""
    return hash_into(sites, *(_round(v) for n, v in places.covariates.items() if is_an_index(n)))


def _round(values: Array) -> Array:
    return np.round(values * _PLACES_IN_A_STEP).astype(np.int64)


def _fit_profile(rows: PooledRows) -> Profile:
    """Smooth the size of the spread along each index. A single state has only its innovations."""
    sizes = rows.spread**2 if rows.members > 1 else np.abs(rows.innovation)
    power = 0.5 if rows.members > 1 else 1.0
    tables = {}
    for name, values in rows.places.covariates.items():
        if not is_an_index(name) or not sizes.any():
            continue
        entries, at = np.unique(np.round(values), return_inverse=True)
        counts = np.bincount(at)
        if rows.members > 1:
            means = np.bincount(at, sizes) / counts
        else:  # gross errors would spoil a mean
            middles = np.cumsum(counts) - (counts + 1) // 2
            means = sizes[np.lexsort((sizes, at))][middles]
        logs = np.log(np.maximum(means, 1e-12 * sizes.max()))
        # Smooth over adjacent entries, which matters most for an entry with few rows.
        beside = np.minimum(counts, 10)
        sums = _add_neighbours(counts * logs, beside * logs)
        weights = _add_neighbours(counts, beside)
        logs = sums / weights - np.mean((sums / weights)[at])
        tables[name] = entries, power * logs
        sizes = sizes / np.exp(logs[at])
    return Profile(tables)


def _add_neighbours(centre: Array, beside: Array) -> Array:
    padded = np.pad(beside, 1)
    return centre + (padded[:-2] + padded[2:]) / 2


def list_neighbourhoods(points: Points, size: int, most: int) -> list[Indices]:
    """Up to `most` compact groups of about `size` rows.

    If the rows are few, the groups partition them. Otherwise each group comes from a thinner sample
    than the last, so that they span every scale from the spacing of the rows to the whole network.
    """
    if len(points) <= size * most:
        return list(_halve(np.arange(len(points)), points, size))
    groups = []
    along = np.ascontiguousarray(points.T)
    counts = np.geomspace(2 * len(points), size, most).clip(max=len(points)).astype(int)
    for centre, count in enumerate(counts):
        apart = along[:, :count] - along[:, centre, None]
        squares = np.einsum("cp,cp->p", apart, apart).astype(np.float32)
        groups.append(np.flatnonzero(squares <= np.partition(squares, size - 1)[size - 1])[:size])
    return groups


def _halve(index: Indices, points: Points, size: int) -> Iterator[Indices]:
    """Split rows across their longest extent, into groups of at most `size`."""
    if (groups := -(-len(index) // size)) <= 1:
        yield index
        return
    positions = points[index].astype(np.float32)
    order = index[np.argsort(positions[:, positions.std(0).argmax()], kind="stable")]
    for part in np.split(order, [len(index) * (groups // 2) // groups]):
        yield from _halve(part, points, size)


def order_by_place(points: Points, leaf: int = 1) -> Indices:
    """An order of the rows in which every run, of `leaf` rows or more, is compact."""
    return scipy.spatial.KDTree(points.astype(np.float32), leaf).indices


def typical_square(values: Array) -> float:
    """The mean square of values, without those that are far larger than the rest."""
    squares = values[np.abs(values) <= find_gap(np.abs(values))] ** 2
    most = 8 * np.quantile(squares, 0.9)
    return float(np.mean(squares[squares <= most]) or squares.mean() or 1)


def find_gap(sizes: Array) -> float:
    """The last size before a wide gap in the larger half, or else the largest size.

    Fill values and wrong units lie beyond such a gap, even if they are many, and are of about one
    size. A long tail has no gap, and the sizes of rain beside dry rows rise steadily from zero.
    """
    ranked = np.sort(sizes)[len(sizes) // 2 :]
    for last in np.flatnonzero((ranked[1:] > _GAP * ranked[:-1]) & (ranked[:-1] > 0)):
        if _GAP * ranked[last + 1] > np.median(ranked[last + 1 :]):
            return float(ranked[last])
    return float(ranked[-1])
