"""What the LETKF and the solve with a covariance B have in common."""

import dataclasses
from dataclasses import dataclass
from typing import Generic, TypeVar

from xr_wenkf.calibration.inflation import Inflation


class Choice:
    """A dataclass that prints as the shortest call that makes it."""

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        given = [
            f"{field.name}={setting!r}"
            for field in fields
            if (setting := getattr(self, field.name)) != field.default
        ]
        return f"{type(self).__name__}({', '.join(given)})"


Kind = TypeVar("Kind", covariant=True)


@dataclass(frozen=True)
class Filter(Generic[Kind]):
    """A method with all its radii, and the other settings that its solve needs."""

    method: Kind
    inflation: Inflation
    update: str  # stochastic, square_root or denkf
    vertical_radius: float | None
    seed: int
    keep_agreed: bool  # whether cells stay as they are where all members have the same value
