"""The values that calibration fits, and the mapping in which users see them and pass them back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from xr_wenkf.checks import check_number
from xr_wenkf.grids.distances import parse_length

Fitted: TypeAlias = Mapping[str, Any]  # a Calibration as plain text, numbers, lists and mappings
BySet: TypeAlias = float | list[float | None]  # one value, or one for each set of a variable
_KEYS = ("inflation", "error_factor", "error_std", "static")


class StaticCovariance(NamedTuple):
    """One variable's static covariance: std^2 exp(-distance / length - sum(|difference| / scale)).

    `scales` has an entry for each covariate, such as the height of the ground, in which two places
    can differ.
    """

    std: float
    length: float | str  # in grid steps, or with units
    scales: dict[str, float]


@dataclass(frozen=True)
class Calibration:
    """A factor on the forecast's spread, and by variable the errors and a static covariance.

    An empty one keeps all that was given. `error_factor` multiplies stated errors, and `error_std`
    serves the sets that state none.
    """

    inflation: float | None = None
    error_factor: dict[str, BySet] = field(default_factory=dict)
    error_std: dict[str, BySet] = field(default_factory=dict)
    static: dict[str, StaticCovariance] = field(default_factory=dict)

    @classmethod
    def parse(cls, fitted: object) -> "Calibration":
        """Check and read the mapping that `as_mapping` gives."""
        given = _check_mapping("A calibration", fitted)
        if unknown := [key for key in given if key not in _KEYS]:
            raise ValueError(f"A calibration has the keys {_KEYS}, not {unknown[0]!r}.")
        factors, errors, static = (_check_mapping(key, given.get(key, {})) for key in _KEYS[1:])
        inflation = check_number("inflation", given["inflation"]) if "inflation" in given else None
        return cls(
            inflation=inflation,
            error_factor={name: _check_by_set("error_factor", factors[name]) for name in factors},
            error_std={name: _check_by_set("error_std", errors[name]) for name in errors},
            static={name: _check_static(name, static[name]) for name in static},
        )

    def as_mapping(self) -> Fitted:
        """Plain values whose text can be read back. What was kept as given is left out."""
        static = {n: {"std": s.std, "length": s.length, **s.scales} for n, s in self.static.items()}
        values = self.inflation, self.error_factor, self.error_std, static
        return {key: value for key, value in zip(_KEYS, values, strict=True) if value}


def check_calibration(fitted: object) -> Fitted | None:
    """A checked copy of a method's `calibration`, which may be None."""
    return None if fitted is None else Calibration.parse(fitted).as_mapping()


def _check_mapping(what: str, value: object) -> dict[str, object]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{what} must be a mapping, as estimate_method gives, not {value!r}.")
    return {str(key): item for key, item in value.items()}


def _check_by_set(key: str, value: object) -> BySet:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [None if item is None else check_number(key, item) for item in value]
    return check_number(key, value)


def _check_static(name: str, value: object) -> StaticCovariance:
    scales = _check_mapping(f"The static covariance of {name!r}", value)
    if not {"std", "length"} <= set(scales):
        raise ValueError(f"The static covariance of {name!r} needs 'std' and 'length': {value!r}.")
    std = check_number("std", scales.pop("std"))
    length = scales.pop("length")
    if isinstance(length, str):
        parse_length("length", length)
    else:
        length = check_number("length", length)
    return StaticCovariance(
        std, length, {key: check_number(key, scale) for key, scale in scales.items()}
    )


@dataclass(frozen=True, repr=False)
class StaticOnly:
    """The method "oi": optimal interpolation, whose B is the fitted static covariance alone."""

    def __repr__(self) -> str:
        return "'oi'"
