"""The influence of each observed variable on the analysis, as degrees of freedom for signal."""

from collections import Counter
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_wenkf.aliases import ErrorStd
from xr_wenkf.analysis.algorithm import predict_and_estimate
from xr_wenkf.analysis.options import check_options
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.calls import prepare
from xr_wenkf.containers import Container
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.sets import ObservationSets


def influence(
    data: Container, observations: ObservationSets, error_std: ErrorStd, method: str | Method
) -> xr.Dataset:
    """`ds.wenkf.influence`: trace(H K) for each observed variable."""
    ensemble, placements = prepare(data, observations, error_std)
    if not placements:
        raise ValueError("No observations were given.")
    options = replace(check_options(ensemble.layout, method=method), influence=True)
    plan = make_plan(ensemble, placements, options)
    solver, innovations, estimates = predict_and_estimate(*plan.parts)
    run, found = plan.run, solver.influence(innovations, estimates)
    names = list(dict.fromkeys(str(placement.observed.variable) for placement in placements))
    traces = run.call(_traces, found, names)
    attrs = {"long_name": "degrees of freedom for signal", "units": "1"}
    dfs = "variable", run.array(traces, (len(names),), float), attrs
    return xr.Dataset({"dfs": dfs}, {"variable": names})


def _traces(found: Counter[str], names: list[str]) -> Array:
    return np.array([found[name] for name in names], float)
