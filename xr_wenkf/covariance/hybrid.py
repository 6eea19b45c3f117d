"""A weighted sum of covariances, and the names that stand for covariances."""

import difflib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from xr_wenkf.calibration.values import Fitted, StaticOnly, check_calibration
from xr_wenkf.checks import check_number
from xr_wenkf.covariance.base import Covariance, Part
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.covariance.spectral import Spectral
from xr_wenkf.execution.tiles import Reach
from xr_wenkf.grids.layout import Grid
from xr_wenkf.letkf.method import Local

_NAMES = ("auto", "letkf", "wavelet", "sine", "cosine", "fourier", "sample", "oi")
Method = Covariance | Local | StaticOnly


def resolve_method(method: object) -> Method | None:
    """Turn the `method` argument into a Covariance, a Local or StaticOnly, or None for "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in _NAMES:
        others = {"auto": None, "letkf": Local(), "sample": Sample(), "oi": StaticOnly()}
        return others[method] if method in others else Spectral(method)
    near = difflib.get_close_matches(str(method), _NAMES, 1)
    raise ValueError(
        f"Unknown method {method!r}. {f'Did you mean {near[0]!r}? ' if near else ''}"
        f"Use one of {_NAMES}, or a Local, Spectral, Sample or Hybrid."
    )


def local_part(method: Method | None) -> Local | None:
    """The LETKF in a method: a Local itself, a Hybrid's `local`, or None."""
    return method if isinstance(method, Local) else getattr(method, "local", None)


def split_calibration(method: Method | None) -> tuple[Method | None, Fitted | None]:
    """A method without the calibration that it or its LETKF holds, and that calibration."""
    if isinstance(method, Local):
        return replace(method, calibration=None), method.calibration
    if not isinstance(method, Hybrid):
        return method, None
    local, calibration = method.local, method.calibration
    if local:
        if calibration is None:
            calibration = local.calibration
        local = replace(local, calibration=None)
    return replace(method, local=local, calibration=None), calibration


@dataclass(frozen=True, repr=False)
class Hybrid(Covariance):
    """A weighted sum of covariances.

    Parameters
    ----------
    parts : sequence of covariances or their names
    weights : sequence of float, optional
        One for each part, zero or positive. By default they are equal and sum to one.
    local : Local, optional
        A local analysis that moves the members about the mean, so that the covariances are solved
        for the mean alone. Cells that all members agree on then stay as they are.
    local_weight : float
        The share of the mean's increment that comes from `local`, from 0 to 1.
    calibration : mapping, optional
        What "auto" fitted to the innovations, as in `Local`.

    Examples
    --------
    >>> import xr_wenkf as wk
    >>> wk.Hybrid(["wavelet", wk.Sample(12)], weights=[0.3, 0.7])
    Hybrid(parts=[Spectral(), Sample(radius=12.0)], weights=[0.3, 0.7])
    """

    parts: Sequence[Covariance | str]
    _: KW_ONLY
    weights: Sequence[float] | None = None
    local: Local | None = None
    local_weight: float = 0.0
    calibration: Fitted | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if isinstance(self.parts, str) or not isinstance(self.parts, Sequence) or not self.parts:
            raise ValueError(f"Hybrid takes a list of covariances, not {self.parts!r}.")
        parts = [resolve_method(part) for part in self.parts]
        if None in parts:
            raise ValueError("'auto' cannot be part of a Hybrid. See ds.wenkf.estimate_method.")
        if StaticOnly() in parts:
            raise ValueError("'oi' cannot be part of a Hybrid. calibrate=True adds its covariance.")
        if any(isinstance(part, Local) for part in parts):
            raise ValueError(
                "A Local is not a covariance, and cannot be part of a Hybrid. Pass it as local=."
            )
        if self.local is not None and not isinstance(self.local, Local):
            raise ValueError(f"local must be a Local, not {self.local!r}.")
        if self.local_weight and not (self.local and 0 < self.local_weight <= 1):
            raise ValueError(
                f"local_weight={self.local_weight!r} needs a local=, and must be from 0 to 1."
            )
        given = [1 / len(parts)] * len(parts) if self.weights is None else self.weights
        weights = [check_number("a weight", weight) if weight else 0.0 for weight in given]
        if len(weights) != len(parts) or not any(weights):
            raise ValueError(f"Expected {len(parts)} weights, not all zero, but got {weights}.")
        calibration = check_calibration(self.calibration)
        vars(self).update(parts=parts, weights=weights, calibration=calibration)

    def _weighted(self) -> list[tuple[float, Covariance]]:
        pairs = zip(self.weights or (), self.parts, strict=True)
        return [(weight, part) for weight, part in pairs if weight and isinstance(part, Covariance)]

    def _parts(self, grid: Grid) -> list[Part]:
        return [
            part._replace(weight=weight * part.weight)
            for weight, covariance in self._weighted()
            for part in covariance._parts(grid)
        ]

    def _reach(self, grid: Grid) -> Reach:
        reaches = [covariance._reach(grid) for _, covariance in self._weighted()]
        distances, alignments = zip(*reaches, strict=True)
        return Reach(max(distances), max(alignments))
