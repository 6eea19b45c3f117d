"""Read what calibration fitted from the Result of an analysis."""

from tests.results import result_of


def analyse(forecast, observations, **options):
    """The analysis and the fitted calibration. The warnings are those of `assimilate`."""
    result = result_of(forecast, observations, **options)
    report = result.report
    report.announce()
    calibration = report.calibrations.get(()) or report.methods[()].calibration
    return result.analysis, calibration
