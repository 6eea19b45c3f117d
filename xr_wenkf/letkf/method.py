"""`Local`: the settings of the LETKF."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from xr_wenkf.aliases import Lengths, PerAxis
from xr_wenkf.calibration.values import Fitted, check_calibration
from xr_wenkf.checks import check_number, check_per_axis, check_update
from xr_wenkf.filters import Choice
from xr_wenkf.grids.distances import parse_length
from xr_wenkf.grids.layout import Grid
from xr_wenkf.numerics.geometry.mesh import mesh_of
from xr_wenkf.numerics.statistics.shifts import Steps

LONGEST_SHIFT = 32
_POWERS = np.arange(4, 17) / 4


@dataclass(frozen=True, repr=False)
class Local(Choice):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007).

    Each node weighs the observations by a Gaspari-Cohn taper of their true distance, which goes
    round land, and solves for a combination of the members. The weights are interpolated between
    the nodes.

    Parameters
    ----------
    radius : float, str, sequence or mapping, optional
        Where the taper reaches zero: in grid steps, or as text such as "1500 km". On a plane it may
        differ by axis. Without it, both radii are estimated from the data.
    vertical_radius : float, optional
        Where the vertical taper reaches zero, in levels. That of `assimilate` overrides it.
    shift : int, sequence or mapping, optional
        Add the members moved by this many grid steps, both ways along each horizontal axis.
    weight : float, optional
        With `shift`, the share of the covariance that the unshifted members keep: 0.6 by default.
    anomaly_power : float, optional
        With `shift`, use the shifted members for the mean alone, which is several times quicker.
        The anomalies are then updated without them, and with the taper raised to this power: from
        1 to 4, in steps of 0.25.
    spacing : float, optional
        The distance between nodes, as a share of the radius. Zero makes every point and level a
        node. The default is 0.125, or zero for up to 5,000 points on all levels together.
    update : str, optional
        The update to use where `assimilate` is given none.
    calibration : mapping, optional
        The errors, inflation and static covariances that "auto" fitted, as `estimate_method` gives
        them. With any, even an empty one, the observations are checked against their neighbours.

    Examples
    --------
    >>> import xr_wenkf as wk
    >>> wk.Local("1500 km", vertical_radius=8, shift=2)
    Local(radius='1500 km', vertical_radius=8.0, shift=2)
    """

    radius: Lengths | None = None
    _: KW_ONLY
    vertical_radius: float | None = None
    shift: PerAxis | None = None
    weight: float | None = None
    anomaly_power: float | None = None
    spacing: float | None = None
    update: str | None = None
    calibration: Fitted | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        checked = {"radius": _check_radius(self.radius), "update": check_update(self.update)}
        for option in ("vertical_radius", "weight", "spacing"):
            if (value := getattr(self, option)) is not None and (value != 0 or option != "spacing"):
                checked[option] = check_number(option, value)
        if self.shift is not None:
            checked["shift"] = check_per_axis("shift", self.shift, whole=True)
        if self.anomaly_power is not None:
            checked["anomaly_power"] = check_number("anomaly_power", self.anomaly_power)
        vars(self).update(checked, calibration=check_calibration(self.calibration))
        for option in ("weight", "anomaly_power"):
            if getattr(self, option) is not None and self.shift is None:
                raise ValueError(f"{option} has no effect without a shift.")
        if (self.anomaly_power or 1) not in _POWERS:
            raise ValueError(f"anomaly_power must be 1 to 4 in steps of 0.25, but got {self!r}.")
        if max(self.weight or 0, self.spacing or 0) > 1:
            raise ValueError(f"weight and spacing are shares, so at most 1, but got {self!r}.")

    @property
    def _weight(self) -> float:
        return 1.0 if self.shift is None else self.weight or 0.6

    def _steps(self, grid: Grid) -> Steps:
        """The shift along each axis of a grid, or its length on a mesh."""
        steps = grid.per_axis("shift", self.shift or 0, 0)
        if max(steps) > LONGEST_SHIFT:
            raise ValueError(f"shift={self.shift!r} is past the limit of {LONGEST_SHIFT} steps.")
        if mesh := mesh_of(grid.lines):
            return (steps[0] * mesh.step,)
        return tuple(0 if role == "z" else n for n, role in zip(steps, grid.roles, strict=True))


def _check_radius(radius: object) -> object:
    if isinstance(radius, Mapping):
        return {axis: _check_radius(length) for axis, length in radius.items()}
    if isinstance(radius, str):
        parse_length("radius", radius)
    elif np.ndim(radius) == 1:  # type: ignore[arg-type]
        return tuple(map(_check_radius, radius))  # type: ignore[call-overload]
    elif radius is not None:
        return check_number("radius", radius)
    return radius
