"""The influence of each observed variable on the analysis, as degrees of freedom for signal."""

from collections import Counter

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.driver import pose_problems
from xr_wenkf.analysis.options import Needs
from xr_wenkf.calls import prepare
from xr_wenkf.containers import Container
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.sets import ObservationSets


def influence(data: Container, observations: ObservationSets, given: Keywords) -> xr.Dataset:
    """`ds.wenkf.influence`: trace(H K) for each observed variable."""
    forecast, placements, options = prepare(data, observations, given)
    if options.is_oi:
        raise ValueError(
            "influence measures the gain of the members, and method='oi' uses none. Use verify."
        )
    problems = pose_problems(forecast, placements, options, Needs(influence=True))
    parts = [part.solver.influence(part.innovations, part.estimates) for part in problems]
    names = list(dict.fromkeys(str(placement.observed.variable) for placement in placements))
    run = problems[0].plan.run
    traces = run.array(run.call(_add_traces, parts, names), (len(names),), float)
    attrs = {"long_name": "degrees of freedom for signal", "units": "1"}
    return xr.Dataset({"dfs": ("variable", traces, attrs)}, {"variable": names})


def _add_traces(parts: list[Counter[str]], names: list[str]) -> Array:
    return np.array([sum(part[name] for part in parts) for name in names], float)
