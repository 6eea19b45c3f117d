"""Real ensembles, scored at real stations that were withheld, against two peers that are tuned.

    python -m benchmarks.stations DIRECTORY [CASE ...]

Each file holds a forecast along `time`, and in its group `observations` a table with the columns
variable, value, error_std and fold. The peers are tuned on the very score that is reported.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import erf

import xr_wenkf  # noqa: F401
from benchmarks.letkf3d import downhill
from tests.dense import taper

CASES = {
    "temperature": ("meps_surface.nc", "t2m"),
    "wind": ("meps_surface.nc", "wind"),
    "pressure": ("meps_surface.nc", "mslp"),
    "soundings": ("meps_soundings.nc", "t u v"),
    "grid": ("uwme_grid.nc", "t2m"),
    "particles": ("cmaq_pm25.nc", "pm25"),
}
# Correlation functions for optimal interpolation: Matern's with orders 1/2 and 3/2, and Gauss's.
CURVES = lambda r: np.exp(-r), lambda r: np.exp(-r) * (1 + r), lambda r: np.exp(-0.5 * r**2)


class Analysis:
    """The usable reports of one time. A run without members has its other times as an archive."""

    def __init__(self, forecasts, table, time):
        self.forecast, self.archive = forecasts.sel(time=time), None
        ensemble, table = self.forecast, table.isel(obs=(table.time == time).values)
        if "member" not in forecasts.dims:
            self.archive = forecasts.drop_sel(time=time)
            ensemble = ensemble + (self.archive - self.archive.mean("time")).rename(time="member")
        prior = ensemble.wenkf.innovations(table).rename(observation="obs")
        self.table, prior = (own.isel(obs=prior.status.values == "used") for own in (table, prior))
        self.error, self.departure = self.table.error_std.values, prior.innovation.values
        members = (prior.predicted_members - prior.predicted).transpose("obs", ...).values
        self.anomalies = members.astype(float) / np.sqrt(members.shape[1] - 1)
        self.apart, self.rise = (cdist(own, own) for own in self._kilometres())
        self.is_alike = np.equal.outer(*[self.table["variable"].values] * 2)

    def _kilometres(self):
        """Each report's horizontal position, and the height of its level or the model's ground."""
        table, state = self.table, self.forecast
        if "lat" not in table.coords:
            return np.column_stack([table.x, table.y]), np.zeros((table.sizes["obs"], 1))
        height = -7.3 * np.log(table.pressure) if "pressure" in table.coords else 0 * table.lat
        if "elevation" in state.coords:
            height = state.elevation[cdist(on_earth(table), on_earth(state)).argmin(1)] / 1000
        return on_earth(table), height.values[:, None]

    def passes(self, limit):
        """The reports that pass a check against the forecast."""
        return np.abs(self.departure) < limit * np.hypot(self.error, self.spread)

    @property
    def spread(self):
        return np.linalg.norm(self.anomalies, axis=1)

    @property
    def can_judge(self):
        """All but the reports that are ten robust deviations off."""
        off = np.abs((scaled := self.departure / self.error) - np.median(scaled))
        return off < 14.8 * np.median(off)


def on_earth(places):
    north, east = np.radians(places.lat.values), np.radians(places.lon.values)
    ring = np.exp(1j * east) * np.cos(north)
    return 6371 * np.column_stack([ring.real, ring.imag, np.sin(north)])


def unchanged(own, out):
    """The misses at the rows that are left `out`, and the spread there. So do all methods."""
    return own.departure[out], own.spread[out]


def auto(own, out, **options):
    analysis = own.forecast.wenkf.assimilate(
        own.table.isel(obs=~out), archive=own.archive, **options
    )
    analysis = analysis if own.archive is None else analysis.expand_dims(member=2)
    found = analysis.wenkf.innovations(own.table.isel(obs=out))
    return found.innovation.values, found.spread.values


def letkf(own, out, radius, depth, inflation, limit):
    used, found = ~out & own.passes(limit), []
    predicted = inflation * own.anomalies[used]
    for row in np.flatnonzero(out):
        weights = taper(own.apart[row, used], radius) * CURVES[2](own.rise[row, used] / depth)
        weighted = predicted.T * weights / own.error[used] ** 2
        anomaly = inflation * own.anomalies[row]
        gain = np.linalg.solve(weighted @ predicted + np.eye(len(anomaly)), anomaly)
        found.append([own.departure[row] - gain @ weighted @ own.departure[used], gain @ anomaly])
    misses, variances = np.transpose(found)
    return misses, np.sqrt(variances)


def interpolation(own, out, length, depth, signal, limit, curve):
    """Optimal interpolation, whose forecast error is `signal` times the observations' error."""
    used, size = ~out & own.passes(limit), signal * own.error
    prior = (
        curve(own.apart / length) * curve(own.rise / depth) * own.is_alike * np.outer(size, size)
    )
    across = prior[used][:, out]
    gain = np.linalg.solve(prior[used][:, used] + np.diag(own.error[used] ** 2), across)
    left = size[out] ** 2 - np.einsum("uo,uo->o", gain, across)
    return own.departure[out] - own.departure[used] @ gain, np.sqrt(left.clip(0))


def score(analyses, method):
    """The RMSE and the CRPS. Several variables count in units of their stated errors.

    The CRPS is that of a Gaussian, with the one factor on its width that suits the method best.
    """
    pairs = []
    for own in analyses:
        unit = np.ones_like(own.error) if own.is_alike.all() else own.error
        for out in own.table.fold.values == np.unique(own.table.fold)[:, None]:
            misses, spread = method(own, out)
            both = np.array([misses, np.hypot(spread, own.error[out])]) / unit[out]
            pairs.append(both[:, own.can_judge[out]])
    misses, widths = np.hstack(pairs)
    widths = np.outer(2 ** np.arange(-3, 3, 0.05), widths)
    bell = np.sqrt(2 / np.pi) * np.exp(-0.5 * (misses / widths) ** 2)
    crps = misses * erf(misses / widths / np.sqrt(2)) + widths * (bell - 1 / np.sqrt(np.pi))
    return np.sqrt(np.mean(misses**2)), crps.mean(1).min()


def best(analyses, method, reach):
    """The scores at the settings with the least RMSE: coarse steps first, and then fine ones."""

    def scored(*settings):
        return score(analyses, lambda own, out: method(own, out, *settings))

    settings = [reach * np.median(analyses[0].apart), 1, 1, 8]
    for step in 3.0, 1.3:
        settings = downhill(lambda *tried: scored(*tried)[0], settings, [step] * 4)
    return scored(*settings)


def compare(path, names):
    table = xr.load_dataset(path, group="observations")
    table = table.isel(obs=np.isin(table["variable"], names))
    analyses = [Analysis(xr.load_dataset(path)[names], table, t) for t in np.unique(table.time)]
    return {
        "forecast": score(analyses, unchanged),
        "LETKF": best(analyses, letkf, 1),
        "OI": min(best(analyses, partial(interpolation, curve=own), 0.25) for own in CURVES),
        "calibrate=False": score(analyses, partial(auto, calibrate=False)),
        "auto": score(analyses, auto),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for case in sys.argv[2:] or CASES:
        rows.append(found := compare(Path(sys.argv[1], CASES[case][0]), CASES[case][1].split()))
        print(
            case,
            *(f"{name} {r:.3f} ({c:.3f})" for name, (r, c) in found.items()),
            sep=" | ",
            flush=True,
        )
    for ours in "calibrate=False", "auto":
        for peer in "LETKF", "OI":
            ratios = np.exp(np.log([np.divide(row[ours], row[peer]) for row in rows]).mean(0))
            print("{} over {}: RMSE {:.3f}, CRPS {:.3f}".format(ours, peer, *ratios))
