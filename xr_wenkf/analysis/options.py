"""The options of an analysis, checked."""

import secrets
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_wenkf.analysis.inflation import Inflation
from xr_wenkf.checks import checked_number
from xr_wenkf.covariance.base import Covariance
from xr_wenkf.covariance.hybrid import named_covariance
from xr_wenkf.grids.labels import as_names
from xr_wenkf.grids.layout import Layout

UPDATES = ("stochastic", "square_root", "denkf")
Bounds = tuple[float, float]


@dataclass(frozen=True)
class Options:
    """See `assimilate`. A method of None is "auto"."""

    method: Covariance | None
    update: str
    inflation: Inflation
    variables: tuple[Hashable, ...]
    bounds: dict[Hashable, Bounds]
    independent_dims: tuple[Hashable, ...]
    vertical_radius: float | None
    seed: int


def checked_options(
    layout: Layout,
    *,
    method: object = "auto",
    update: str = "stochastic",
    inflation: object = None,
    variables: Any = None,
    bounds: Any = None,
    independent_dims: Any = (),
    vertical_radius: float | None = None,
    seed: Any = None,
) -> Options:
    """Check what can be checked against the layout alone."""
    if update not in UPDATES:
        raise ValueError(f"Unknown update {update!r}. Use one of {UPDATES}.")
    names = _updated(layout, variables)
    return Options(
        named_covariance(method),
        update,
        Inflation.parse(inflation),
        names,
        _bounds(bounds, names),
        tuple(dict.fromkeys(as_names(independent_dims))),
        None if vertical_radius is None else checked_number("vertical_radius", vertical_radius),
        checked_seed(seed),
    )


def checked_seed(seed: Any) -> int:
    """A whole number. One is drawn where none is given, so that it can be recorded."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return secrets.randbits(32) if seed is None else checked_number("seed", seed, 0, whole=True)


def _updated(layout: Layout, variables: Any) -> tuple[Hashable, ...]:
    names = [*layout.variables, *layout.refused] if variables is None else as_names(variables)
    for name in names:
        if name in layout.refused:
            raise ValueError(layout.refused[name])
        if name not in layout.variables:
            raise ValueError(
                f"{name!r} is not among the variables that can be updated: {layout.variables}."
            )
    if not names:
        raise ValueError("variables is empty, so there is nothing to update.")
    return tuple(dict.fromkeys(names))


def _bounds(bounds: Any, names: tuple[Hashable, ...]) -> dict[Hashable, Bounds]:
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        if len(names) > 1:
            raise ValueError(f"Give bounds by variable, as in {{{names[0]!r}: (0, None)}}.")
        bounds = {names[0]: bounds}
    checked = {}
    for name, pair in bounds.items():
        if name not in names:
            raise ValueError(f"Bounds on {name!r} have no effect: only {list(names)} are updated.")
        try:
            low, high = (
                float(e if b is None else b) for b, e in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise ValueError(f"The bounds of {name!r} must be (lower, upper), not {pair!r}.")
        checked[name] = low, high
    return checked
