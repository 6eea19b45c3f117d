"""The state of a cycle, which an analysis starts from, and the Feedback that advances it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.analysis.model_error.levels import NoiseLevel, learn_levels, list_scales
from xr_wenkf.analysis.model_error.runaway import SpreadHistory, learn_spreads, list_runaways
from xr_wenkf.analysis.options import Options
from xr_wenkf.calibration.learning.carried import CarriedEstimates
from xr_wenkf.calibration.learning.floor import InnovationFloor
from xr_wenkf.calibration.learning.misfits import Misfit, pool_misfits
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.observations.locating.location import PreviousWindow

# Noise is drawn from as many increments as there are members, within these limits. With fewer, the
# ensemble's rank would soon fall below its size, on which the choice of the radii relies.
_FEWEST_INCREMENTS, _MOST_INCREMENTS = 10, 50


class Clock(NamedTuple):
    """The last valid time, and the end of its window of observations, in seconds since 1970."""

    time: float | None = None
    edge: float | None = None

    def advance(self, time: float | None) -> tuple["Clock", PreviousWindow | None]:
        """The clock at a new valid time, and the previous time with the start of the new window.

        The latter is None unless both times are known.
        """
        if time is None or self.time is None:
            return Clock(time, self.edge), None
        start = (self.time + time) / 2 if self.edge is None else self.edge
        return Clock(time, time + (time - self.time) / 2), (self.time, start)


class ModelError(NamedTuple):
    """What an analysis in a cycle draws its additive noise from."""

    increments: Mapping[Hashable, list[xr.Variable]]  # of the mean, in earlier cycles
    scales: Mapping[Hashable, float]  # each variable's noise, relative to its increments
    cycle: int
    runaways: frozenset[str] = frozenset()  # fields that may gain no more spread


@dataclass(frozen=True)
class Feedback:
    """What one analysis, or one step of it, adds to the state of its cycle."""

    learnt: CarriedEstimates = field(default_factory=CarriedEstimates)
    misfits: tuple[Misfit, ...] = ()
    inflations: tuple[float, ...] = ()  # the factor of each part
    increments: dict[Hashable, xr.Variable] = field(default_factory=dict)  # of the mean
    # The spread before and after, of the fields that are not observed.
    spreads: dict[Hashable, tuple[float, float]] = field(default_factory=dict)

    def __add__(self, later: "Feedback") -> "Feedback":
        return Feedback(
            learnt=self.learnt + later.learnt,
            misfits=self.misfits + later.misfits,
            inflations=self.inflations + later.inflations,
            increments=self.increments | later.increments,
            spreads=self.spreads | later.spreads,
        )


def join_feedback(parts: list[Feedback]) -> Feedback:
    """The Feedback of several steps together."""
    return sum(parts, Feedback())


@dataclass(frozen=True)
class CycleState:
    """All that the analyses so far hand to the next one."""

    cycles: int = 0  # the analyses so far
    clock: Clock = field(default_factory=Clock)
    learnt: CarriedEstimates = field(default_factory=CarriedEstimates)
    noise: dict[str, NoiseLevel] = field(default_factory=dict)
    floors: dict[str, InnovationFloor] = field(default_factory=dict)
    spreads: dict[str, SpreadHistory] = field(default_factory=dict)
    increments: dict[str, dict[int, xr.Variable]] = field(default_factory=dict)  # by cycle

    def draw_seed(self, seed: int) -> int:
        """The seed of the next analysis, from that of the whole cycle."""
        return int(np.random.default_rng(seed).integers(2**32, size=self.cycles + 1)[-1])

    def list_increments(self, forecast: Ensemble, name: Hashable) -> dict[int, xr.Variable]:
        """A variable's latest increments by cycle, without any of another shape."""
        sizes = dict(forecast.dataset.variables[name].sizes)
        del sizes[forecast.member]
        count = np.clip(forecast.layout.members, _FEWEST_INCREMENTS, _MOST_INCREMENTS)
        latest = list(self.increments.get(str(name), {}).items())[1 - count :]  # the next adds one
        return {cycle: values for cycle, values in latest if dict(values.sizes) == sizes}

    def describe_model_error(self, forecast: Ensemble, names: Sequence[Hashable]) -> ModelError:
        """What the next analysis draws the noise of these variables from."""
        past = {name: list(self.list_increments(forecast, name).values()) for name in names}
        return ModelError(
            increments=past,
            scales=list_scales(self.noise, (name for name in names if past[name])),
            cycle=self.cycles + 1,
            runaways=list_runaways(self.spreads),
        )

    def advance(
        self, feedback: Feedback, forecast: Ensemble, has_model_error: bool, is_observed: bool
    ) -> "CycleState":
        """The state after the analysis of `forecast`. `is_observed` says if it used any row."""
        increments, noise = {}, {}
        if has_model_error:
            for name in forecast.layout.variables:
                increments[str(name)] = self.list_increments(forecast, name)
                if is_observed and name in feedback.increments:
                    increments[str(name)][self.cycles + 1] = feedback.increments[name]
            noise = learn_levels(
                self.noise,
                pool_misfits(feedback.misfits),
                inflation=float(np.mean(feedback.inflations or 1)),
                unobserved=len(feedback.spreads) / max(len(feedback.increments), 1),
            )
        return replace(
            self,
            cycles=self.cycles + 1,
            learnt=self.learnt.age() + feedback.learnt,
            noise=noise,
            spreads=learn_spreads(self.spreads, feedback.spreads),
            increments=increments,
        )


def adds_model_error(options: Options, state: CycleState | None, members: int) -> bool:
    """Whether an analysis adds model error, as it does in a cycle with the default options."""
    is_default = options.fits_calibration and options.inflation is None
    return state is not None and is_default and members > 1
