"""Measure how well the spread and the errors explain each observed variable's innovations."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xr_wenkf.numerics.arrays import Array, join
from xr_wenkf.observations.innovations import Innovations
from xr_wenkf.observations.status import Status

_MEDIAN_DEVIATION = 0.6745  # of a standard normal variable
_GROSS = 4.0  # times the usual size of an innovation, beyond which one is left out of the sums


class Misfit(NamedTuple):
    """One variable's innovations in one analysis, after bias correction and any transform.

    From `excess` on, all are sums over the rows, each weighted by one over its variance.
    """

    name: str
    rows: int
    ratio: float  # the innovations' robust size, over what the inflated spread and errors give
    spread_share: float  # the forecast's share of that expected variance; the rest is the errors'
    excess: float  # the squared innovations, less the errors and the spread before inflation
    excess_variance: float
    spread: float  # the members' variance, before inflation
    errors: float  # the variance of the observation errors


def measure_misfits(
    sets: list[Innovations], inflation: float, static: Mapping[str, float]
) -> list[Misfit]:
    """The Misfit of each variable. `static` holds any variance that stands in for the members'.

    Rows that an outlier test rejected count too, since a filter that has diverged rejects most.
    """
    columns: dict[str, list[Array]] = {}
    for rows in sets:
        counted = (rows.status == Status.used) | (rows.status == Status.outlier)
        table = np.array([rows.values - rows.mean, rows.spread() ** 2, rows.scale**2])[:, counted]
        columns.setdefault(rows.name, []).append(table)
    joined = {name: join(parts, 1) for name, parts in columns.items()}
    return [
        _measure(name, table, sets[0].members, inflation, static.get(name, 0.0))
        for name, table in joined.items()
        if table.size
    ]


def _measure(name: str, columns: Array, members: int, inflation: float, static: float) -> Misfit:
    innovations, spread, errors = columns
    spread = spread * (1 + 1 / members)  # the truth differs from the mean by more than a member
    forecast = inflation**2 * spread + static
    expected = forecast + errors
    # A median, so that gross errors do not raise it.
    ratio = float(np.median(np.abs(innovations) / np.sqrt(expected))) / _MEDIAN_DEVIATION
    is_sound = innovations**2 < (_GROSS * max(ratio, 1)) ** 2 * (expected + forecast.mean())
    weights = is_sound / (errors + spread.mean())
    return Misfit(
        name=name,
        rows=len(weights),
        ratio=ratio,
        spread_share=float(np.mean(forecast / expected)),
        excess=float(weights @ (innovations**2 - spread - errors)),
        excess_variance=2 * float(np.sum((weights * (spread + errors)) ** 2)),
        spread=float(weights @ spread),
        errors=float(weights @ errors),
    )


def pool_misfits(misfits: Sequence[Misfit]) -> dict[str, Misfit]:
    """One Misfit for each variable, out of those of the independent parts of an analysis."""
    pooled = {}
    for name in dict.fromkeys(misfit.name for misfit in misfits):
        parts = [misfit for misfit in misfits if misfit.name == name]
        rows = [part.rows for part in parts]
        pooled[name] = Misfit(
            name=name,
            rows=sum(rows),
            ratio=float(np.average([part.ratio for part in parts], weights=rows)),
            spread_share=float(np.average([part.spread_share for part in parts], weights=rows)),
            excess=math.fsum(part.excess for part in parts),
            excess_variance=math.fsum(part.excess_variance for part in parts),
            spread=math.fsum(part.spread for part in parts),
            errors=math.fsum(part.errors for part in parts),
        )
    return pooled
