"""The Result of a call, for tests that look at more than the analysis."""

from xr_wenkf.analysis.driver import analyse
from xr_wenkf.calls import prepare


def result_of(forecast, observations, **given):
    """What `assimilate` finds with these arguments, with its report computed and no warnings."""
    return analyse(*prepare(forecast, observations, given)).persist()
