"""A cycled twin experiment: rotating shallow water on a periodic 64 x 64 C grid.

    python -m benchmarks.shallow_water

The height is observed at 200 random points every 6 hours, and the velocities never are.
"""

import numpy as np
import xarray as xr

import xr_wenkf as wk
from benchmarks.lorenz96 import runge_kutta

SIZE, SPACING, DEPTH, GRAVITY, CORIOLIS = 64, 50e3, 500.0, 9.81, 1e-4
STEP, STEPS, CYCLES, BURN_IN = 450.0, 48, 40, 15
MEMBERS, STATIONS, ERROR_STD = 10, 200, 2.0
FILTERS = {"free run": None, "plain": "sample", "sine": "sine", "wavelet": "wavelet"}
FILTERS |= {
    "localized, radius 12": wk.Sample(12),
    "localized, radius 24": wk.Sample(24),
    "auto": "auto",
}
DIMS = {"h": ("member", "y", "x"), "u": ("member", "y", "x_face"), "v": ("member", "y_face", "x")}
X, Y = -1, -2


def behind(field, axis):
    return np.roll(field, 1, axis)


def ahead(field, axis):
    return np.roll(field, -1, axis)


def laplacian(field):
    return sum(ahead(field, axis) + behind(field, axis) for axis in (X, Y)) - 4 * field


def tendency(state):
    """The vector-invariant equations. u and v lie on the west and south faces of h's cell."""
    h, u, v = state
    vorticity = CORIOLIS + (v - behind(v, X) - u + behind(u, Y)) / SPACING
    energy = GRAVITY * h + (u**2 + ahead(u, X) ** 2 + v**2 + ahead(v, Y) ** 2) / 4
    east, north = u * (DEPTH + (h + behind(h, X)) / 2), v * (DEPTH + (h + behind(h, Y)) / 2)
    turn_u, turn_v = vorticity * (v + behind(v, X)) / 4, vorticity * (u + behind(u, Y)) / 4
    rates = [
        (east - ahead(east, X) + north - ahead(north, Y)) / SPACING,
        turn_u + ahead(turn_u, Y) - (energy - behind(energy, X)) / SPACING,
        -turn_v - ahead(turn_v, X) - (energy - behind(energy, Y)) / SPACING,
    ]
    return np.array(rates) - 2e-5 * laplacian(laplacian(state))


def advance(ensemble):
    state = np.array([ensemble[name].values for name in DIMS])
    for _ in range(STEPS):
        state = runge_kutta(tendency, state, STEP)
    return ensemble.copy(data=dict(zip(DIMS, state, strict=True)))


def eddies(count, seed):
    """Independent fields of eddies in geostrophic balance."""
    flat = xr.DataArray(np.zeros((SIZE, SIZE)), dims=("y", "x")).wenkf.label(periodic=["x", "y"])
    corner = flat.wenkf.perturb(count, std=12, length_scale=5, seed=seed).values
    speed = GRAVITY / (CORIOLIS * SPACING)
    edge = (corner + ahead(corner, X)) / 2
    fields = (
        (edge + ahead(edge, Y)) / 2,
        speed * (corner - ahead(corner, Y)),
        speed * (ahead(corner, X) - corner),
    )
    faces = np.arange(SIZE, dtype=float)
    coords = {"x": faces + 0.5, "y": faces + 0.5, "x_face": faces, "y_face": faces}
    variables = {
        name: (dims, f.astype("f4")) for (name, dims), f in zip(DIMS.items(), fields, strict=True)
    }
    return xr.Dataset(variables, coords).wenkf.label(periodic=list(coords))


def main(seed=0):
    random, truths, data = np.random.default_rng(seed), [eddies(50, seed + 1).isel(member=[0])], []
    for _ in range(CYCLES):
        truths.append(advance(truths[-1]))
        where = {dim: ("obs", random.uniform(0.5, SIZE - 0.5, STATIONS)) for dim in "xy"}
        data.append(truths[-1].h[0].interp(where) + random.normal(0, ERROR_STD, STATIONS))
    print(
        "| filter | h (m) | u (m/s) | v (m/s) | spread / RMSE of h, u, v |\n" + "| --- " * 5 + "|"
    )
    for name, method in FILTERS.items():
        options = {"method": method, "error_std": ERROR_STD} if method else {}
        options |= {} if method in (None, "auto") else {"inflation": "adaptive"}
        analyses = wk.cycle(
            eddies(MEMBERS, seed),
            advance,
            data if method else [None] * CYCLES,
            seed=seed,
            **options,
        )
        try:
            with np.errstate(all="ignore"):
                squares = [
                    [
                        ((a.mean("member") - t.isel(member=0)) ** 2).mean().to_dataarray(),
                        a.var("member", ddof=1).mean().to_dataarray(),
                    ]
                    for a, t in zip(analyses, truths[1:], strict=True)
                ]
        except ValueError:  # some members have turned to NaN
            squares = [np.nan]
        if np.isnan(squares).any():
            print(f"| {name} | the model blows up | | | |")
            continue
        error, spread = np.sqrt(np.mean(squares[BURN_IN:], axis=0))
        cells = [
            *(f"{value:.2f}" for value in error),
            ", ".join(f"{r:.2f}" for r in spread / error),
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
