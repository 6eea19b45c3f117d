"""The method that an analysis would use, with all that it estimates filled in."""

from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.driver import pose_problems
from xr_wenkf.analysis.estimate import Estimates
from xr_wenkf.analysis.stages import list_stages
from xr_wenkf.calls import prepare
from xr_wenkf.containers import Container
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.observations.sets import ObservationSets

_NOTHING = "There is nothing to estimate from: no usable observation, or no spread."


def estimate_method(data: Container, observations: ObservationSets, given: Keywords) -> Method:
    """`ds.wenkf.estimate_method`, whose options of `assimilate` are `given`."""
    forecast, placements, options = prepare(data, observations, given)
    if not placements:
        raise ValueError(_NOTHING)
    if len(list_stages(forecast, placements, options)) > 1:
        raise ValueError(
            "With an archive, the sets with precomputed H(x) are analysed first, by a method of "
            "their own. Pass either those sets without the archive, or the others."
        )
    problems = pose_problems(forecast, placements, options)
    if len(problems) > 1:
        raise ValueError(
            f"With independent_dims={list(options.independent_dims)}, each entry gets a method of "
            "its own. Select one entry of the forecast and of the observations."
        )
    run = problems[0].plan.run
    if (method := run.compute(run.call(_chosen_method, problems[0].estimates))) is None:
        raise ValueError(_NOTHING)
    return method


def _chosen_method(estimates: Estimates) -> Method | None:
    if estimates.filter is None:
        return None
    return next(iter(estimates.report.methods.values()), estimates.filter.method)
