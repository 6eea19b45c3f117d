"""A weighted sum of covariances, and the names that stand for covariances."""

import difflib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from xr_wenkf.checks import checked_number
from xr_wenkf.covariance.base import Covariance, Frame, Part, Reach
from xr_wenkf.covariance.sample import Sample
from xr_wenkf.covariance.spectral import Spectral

_NAMES = ("auto", "wavelet", "sine", "cosine", "fourier", "sample")


def named_covariance(method: object) -> Covariance | None:
    """The covariance that a `method` argument stands for; None for "auto"."""
    if isinstance(method, Covariance):
        return method
    if isinstance(method, str) and method in _NAMES:
        return None if method == "auto" else Sample() if method == "sample" else Spectral(method)
    near = difflib.get_close_matches(str(method), _NAMES, 1)
    raise ValueError(
        f"Unknown method {method!r}. {f'Did you mean {near[0]!r}? ' if near else ''}"
        f"Use one of {_NAMES}, or a Spectral, Sample or Hybrid."
    )


@dataclass(frozen=True, repr=False)
class Hybrid(Covariance):
    """A weighted sum of covariances.

    Parameters
    ----------
    parts : sequence of covariances or their names
    weights : sequence of float, optional
        One for each part, zero or positive. By default they are equal and sum to one.
    """

    parts: Sequence[Covariance | str]
    _: KW_ONLY
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.parts, str) or not isinstance(self.parts, Sequence) or not self.parts:
            raise ValueError(f"Hybrid takes a list of covariances, not {self.parts!r}.")
        parts = [named_covariance(part) for part in self.parts]
        if None in parts:
            raise ValueError("'auto' cannot be part of a Hybrid. See ds.wenkf.estimate_method.")
        given = [1 / len(parts)] * len(parts) if self.weights is None else self.weights
        weights = [checked_number("a weight", weight) if weight else 0.0 for weight in given]
        if len(weights) != len(parts) or not any(weights):
            raise ValueError(f"Expected {len(parts)} weights, not all zero, but got {weights}.")
        vars(self).update(parts=parts, weights=weights)

    def _weighted(self) -> list[tuple[float, Covariance]]:
        pairs = zip(self.weights or (), self.parts, strict=True)
        return [(weight, part) for weight, part in pairs if weight and isinstance(part, Covariance)]

    def _parts(self, frame: Frame) -> list[Part]:
        return [
            part._replace(weight=weight * part.weight)
            for weight, covariance in self._weighted()
            for part in covariance._parts(frame)
        ]

    def _reach(self, frame: Frame) -> Reach:
        distances, alignments = zip(*(c._reach(frame) for _, c in self._weighted()), strict=True)
        return Reach(max(distances), max(alignments))
