"""Checks on the numbers that options take."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

UPDATES = ("stochastic", "square_root", "denkf")


def check_update(update: str | None) -> str | None:
    """Refuse an unknown value of the `update` option."""
    if update is not None and update not in UPDATES:
        raise ValueError(f"Unknown update {update!r}. Use one of {UPDATES}.")
    return update


def check_number(option: str, value: object, least: float = 0, whole: bool = False) -> Any:
    """Return a finite `value` above `least` as a float, or raise a ValueError.

    With `whole`, it must be an integer of at least `least`, and is returned as an int.
    """
    if whole:
        if isinstance(value, numbers.Integral) and not isinstance(value, bool) and value >= least:  # type: ignore[operator]
            return int(value)
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and least < float(value) < math.inf
    ):
        return float(value)
    raise ValueError(f"{option} must be a finite number above {least}, not {value!r}.")


def check_per_axis(option: str, value: Any, whole: bool = False) -> Any:
    """`check_number` for one value, a sequence or a mapping."""
    if isinstance(value, Mapping):
        return {key: check_number(option, item, 0, whole) for key, item in value.items()}
    if np.ndim(value) == 1:
        return tuple(check_number(option, item, 0, whole) for item in value)
    return check_number(option, value, 0, whole)
