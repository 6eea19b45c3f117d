"""align=True over the plain analysis, on simulated storms and fronts that the members misplace.

Run it with `python -m benchmarks.alignment accuracy`, `cycles` or `time`. Each takes a few minutes.
"""

import statistics
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.ndimage import fourier_shift, gaussian_filter

import xr_wenkf as wk

TILE, TRIALS = 96, 12


@dataclass(frozen=True)
class Case:
    """A twin experiment with one feature in each square of `TILE` cells. Lengths are in cells."""

    is_front: bool = False
    spread: float = 5  # of the members' positions, along each axis
    miss: float | None = None  # the same for the truth, if it is not one of them
    weather: float = 1  # m/s of unrelated wind
    members: int = 20
    sites: int = 120  # in each square; 0 for a whole field
    gross: float = 0  # the share of gross errors
    stated: float = 1  # the stated error, over the true one
    tiles: int = 1  # along each axis
    levels: int = 0

    def draw_noise(self, random, width):
        noise = random.standard_normal((TILE * self.tiles,) * 2)
        field = gaussian_filter(noise, width, mode="wrap")
        return field / field.std()

    def draw_state(self, random, spread):
        """Vortices of 35 m/s with a core of 5 cells, or burnt areas with an edge of 2."""
        y, x = np.indices((TILE * self.tiles,) * 2) % TILE - TILE / 2

        def by_tile(mean, deviation):
            return np.kron(random.normal(mean, deviation, (self.tiles,) * 2), np.ones((TILE, TILE)))

        if self.is_front:
            edge = 28 + spread * self.draw_noise(random, 12) - np.hypot(y, x)
            fields = {"burnt": 1 / (1 + np.exp(-2 * edge))}
        else:
            fade = np.cos(np.pi * y / TILE) * np.cos(np.pi * x / TILE) if self.tiles > 1 else 1
            place = x - by_tile(0, spread) + 1j * (y - by_tile(0, spread))
            place /= by_tile(5, 0.4)
            wind = 1j * place * by_tile(35, 3) * fade / np.maximum(abs(place), 1) ** 2.5
            parts = {"u": wind.real, "v": wind.imag}
            fields = {n: v + self.weather * self.draw_noise(random, 10) for n, v in parts.items()}
        axes = {dim: np.arange(TILE * self.tiles * 1.0) for dim in "yx"}
        state = xr.Dataset({n: (("y", "x"), v.astype("f4")) for n, v in fields.items()}, axes)
        if not self.levels:
            return state
        profile = np.linspace(1, 0.4, self.levels, dtype="f4")
        return xr.DataArray(profile, {"level": np.arange(self.levels * 1.0)}) * state

    def draw(self, seed):
        """The truth, the forecast, the simulated observations, and their stated error."""
        random, error = np.random.default_rng(seed), 0.1 if self.is_front else 3.0
        seen = truth = self.draw_state(random, self.spread if self.miss is None else self.miss)
        members = [self.draw_state(random, self.spread) for _ in range(self.members)]
        if count := self.sites * self.tiles**2:
            where = {d: ("obs", random.uniform(0, n - 1, count)) for d, n in truth.sizes.items()}
            seen = truth.interp(where)

        def spoil(values):
            is_gross = random.random(values.shape) < self.gross
            return values + random.normal(0, error * (1 + 30 * is_gross))

        return truth, xr.concat(members, "member"), seen.map(spoil), error * self.stated


CASES = {
    "a vortex, misplaced by its core's radius": Case(),
    "by twice that": Case(spread=10),
    "by a fifth of that": Case(spread=1),
    "with 10 members": Case(members=10),
    "with 50 members": Case(members=50),
    "a whole field observed": Case(sites=0),
    "25 sites": Case(sites=25),
    "10 levels": Case(levels=10, sites=240),
    "in unrelated winds of 4 m/s": Case(weather=4),
    "a third of the spread in position": Case(spread=2, miss=6),
    "4% gross errors": Case(gross=0.04),
    "errors stated at a third": Case(stated=1 / 3),
    "a front": Case(is_front=True, spread=4, sites=600),
}
GROWING = {
    "vortices, points": lambda tiles: Case(tiles=tiles),
    "fronts, a whole field": lambda tiles: Case(is_front=True, spread=4, sites=0, tiles=tiles),
    "vortices on 20 levels": lambda tiles: Case(levels=20, sites=600, tiles=min(tiles, 4)),
}


def print_accuracy():
    print("RMSE of the mean and of the members, over the plain analysis's; spread / RMSE; moved")
    for name, case in CASES.items():
        squares, moved = np.zeros((2, 3)), 0
        for seed in range(TRIALS):
            truth, forecast, seen, error = case.draw(seed)
            for align in (False, True):
                analysis = forecast.wenkf.assimilate(seen, error_std=error, align=align, seed=0)
                miss = (analysis - truth).to_array()
                parts = miss.mean("member") ** 2, miss**2, miss.var("member", ddof=1)
                squares[int(align)] += [float(part.mean()) for part in parts]
            moved += "moved features" in analysis.history
        plain, ours = np.sqrt(squares)
        print(
            f"| {name} | {ours[0] / plain[0]:.2f} | {ours[1] / plain[1]:.2f} | "
            f"{plain[2] / plain[0]:.2f}, {ours[2] / ours[0]:.2f} | {moved} |",
            flush=True,
        )


def steer(state, step):
    """Move a state by `step` cells along y and x, round a periodic plane."""
    moved = {n: np.fft.ifft2(fourier_shift(np.fft.fft2(v), step)).real for n, v in state.items()}
    return state.copy(data=moved)


def score_cycles(wander, drift, align, seed):
    """The mean square error and variance over 8 cycles. The model lacks the truth's `drift`."""
    random = np.random.default_rng(seed)
    truth, start, *_ = Case().draw(seed)
    steps = np.cumsum(random.normal((0, drift), wander, (8, 2)), 0)
    truths = [steer(truth, step) for step in steps]

    def add_errors(values):
        return values + random.normal(0, 3, values.shape)

    sites = ({dim: ("obs", random.uniform(0, TILE - 1, 120)) for dim in "yx"} for _ in truths)
    seen = [own.interp(at).map(add_errors) for own, at in zip(truths, sites, strict=True)]

    def model(members):
        each = (members.isel(member=k) for k in range(members.sizes["member"]))
        return xr.concat([steer(own, random.normal(0, wander, 2)) for own in each], "member")

    start = start.wenkf.label(periodic=["y", "x"])
    cycles = wk.cycle(start, model, seen, error_std=3, align=align, seed=0)
    misses = xr.concat(
        [(a - own).to_array() for a, own in zip(cycles, truths, strict=True)], "cycle"
    )
    return float((misses.mean("member") ** 2).mean()), float(misses.var("member", ddof=1).mean())


def print_cycles():
    for wander, drift in (4, 0), (2, 2), (0, 2):
        runs = [[score_cycles(wander, drift, a, seed) for seed in range(3)] for a in (False, True)]
        plain, ours = np.sqrt(np.mean(runs, 1))
        print(
            f"wandering {wander}, drifting {drift} cells a cycle: RMSE {ours[0] / plain[0]:.2f}, "
            f"spread / RMSE {plain[1] / plain[0]:.2f}, {ours[1] / ours[0]:.2f}",
            flush=True,
        )


def print_times():
    for name, grow in GROWING.items():
        for case in dict.fromkeys(map(grow, (1, 2, 4, 8))):
            _, forecast, seen, error = case.draw(0)
            seconds = {False: [], True: []}
            for align in (False, True) * 3:
                start = time.perf_counter()
                analysis = forecast.wenkf.assimilate(seen, error_std=error, align=align, seed=0)
                seconds[align].append(time.perf_counter() - start)
            assert "moved features" in analysis.history
            plain, ours = map(statistics.median, seconds.values())
            side = TILE * case.tiles
            print(
                f"{name}, {side} x {side}: {ours / plain:.1f} times {plain:.2f} s; "
                f"{1e6 * ours / side**2:.0f} us a column",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    {"accuracy": print_accuracy, "cycles": print_cycles, "time": print_times}[sys.argv[1]]()
