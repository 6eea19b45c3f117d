"""A cycled twin experiment: three quasi-geostrophic layers in a closed basin of 48 x 48 points.

    python -m benchmarks.basin

Eddies grow on a fixed shear. The streamfunction is observed at 60 places in the top layer and in 8
profiles, all new in each cycle. The peer's radii and inflation are tuned on the truth.
"""

import numpy as np
import xarray as xr
from scipy.fft import dstn, idstn

import xr_wenkf as wk
from benchmarks.letkf3d import Peer, at, downhill
from benchmarks.lorenz96 import runge_kutta

SIZE, MEMBERS, STEP, STEPS, CYCLES, BURN_IN = 48, 10, 0.3, 10, 50, 20
# In grid steps, with the top layer last. The first deformation radius is 2.
STRETCHING = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]], "f4") / 4
SHEAR = np.array([-0.15, -0.05, 0.2], "f4")
DRAG, VISCOSITY = np.array([0.06, 0, 0], "f4")[:, None, None], 0.012
RATES, MODES = np.linalg.eigh(STRETCHING)
WAVES = 2 * np.cos(np.pi * np.arange(1, SIZE - 1, dtype="f4") / (SIZE - 1)) - 2
INNER = (..., slice(1, -1), slice(1, -1))


def walled(inner):
    field = np.zeros((*inner.shape[:-2], SIZE, SIZE), inner.dtype)
    field[INNER] = inner
    return field


def along_x(field):
    return walled(field[..., 1:-1, 2:] - field[..., 1:-1, :-2]) / 2


def along_y(field):
    return along_x(field.mT).mT


def laplacian(field):
    sides = (
        field[..., 1:-1, 2:] + field[..., 1:-1, :-2] + field[..., 2:, 1:-1] + field[..., :-2, 1:-1]
    )
    return walled(sides - 4 * field[INNER])


def mixed(matrix, field):
    return (matrix @ field.reshape(len(field), 3, -1)).reshape(field.shape)


def tendency(psi):
    vorticity, u, v = laplacian(psi), -along_y(psi), along_x(psi)
    q = vorticity + mixed(STRETCHING, psi)
    advection = (u * along_x(q) + v * along_y(q) + along_x(u * q) + along_y(v * q)) / 2
    advection += SHEAR[:, None, None] * along_x(q) - (STRETCHING @ SHEAR)[:, None, None] * v
    rate = -advection - DRAG * vorticity - VISCOSITY * laplacian(laplacian(vorticity))
    modes = dstn(mixed(MODES.T, rate[INNER]), 1, axes=(-2, -1))
    modes /= WAVES + WAVES[:, None] + RATES[:, None, None]
    return walled(mixed(MODES, idstn(modes, 1, axes=(-2, -1))))


def advance(ensemble, steps=STEPS):
    psi = ensemble.psi.values.astype("f4")
    for _ in range(steps):
        psi = runge_kutta(tendency, psi, STEP)
    return ensemble.copy(data={"psi": psi})


def simulated(truth, error, random):
    y, x = (np.append(random.uniform(1, 46, 60), random.uniform(1, 46, 8).repeat(3)) for _ in "yx")
    level = np.append(np.full(60, 2.0), np.tile([0.0, 1, 2], 8))
    rows = at(truth.psi, xr.Dataset({"level": ("obs", level), "y": ("obs", y), "x": ("obs", x)}))
    return rows + random.normal(0, error, rows.shape)


def main(seed=0):
    random, axis = np.random.default_rng(seed), np.arange(SIZE, dtype=float)
    noise = walled(random.standard_normal((1 + MEMBERS, 3, SIZE - 2, SIZE - 2)))
    coords = {"level": [0.0, 1, 2], "y": axis, "x": axis}
    states = advance(xr.Dataset({"psi": (("member", *coords), 0.3 * noise)}, coords), 1200)
    start, truths = states.isel(member=slice(1, None)), [states.isel(member=[0])]
    for _ in range(CYCLES):
        truths.append(advance(truths[-1]))
    truths, error = [truth.isel(member=0) for truth in truths[1:]], 0.15 * float(start.psi.std())
    data = [simulated(truth, error, random) for truth in truths]

    def scores(analyses):
        pairs = zip((a.psi.values for a in analyses), truths, strict=True)
        rows = [
            (np.mean((a.mean(0) - t.psi.values) ** 2), a.var(0, ddof=1).mean()) for a, t in pairs
        ]
        return np.sqrt(np.mean(rows[BURN_IN:], axis=0)) / float(start.psi.std())

    def peer(radius, excess):
        state = start
        for rows in data:
            state = advance(state)
            state += excess * (state - state.mean("member"))
            yield (state := Peer(state, [rows], {"psi": error}).analysis(radius, np.inf))

    settings = downhill(lambda *settings: scores(peer(*settings))[0], [14, 0.08], [1.3, 2.0])
    runs = {"LETKF, radius {:.0f}, inflation 1 + {:g}".format(*settings): peer(*settings)}
    runs["auto"] = wk.cycle(start, advance, data, error_std=error, seed=seed)
    for name, analyses in runs.items():
        rmse, spread = scores(analyses)
        print(f"{name}: RMSE {rmse:.3f} of the climate's spread, spread / RMSE {spread / rmse:.2f}")


if __name__ == "__main__":
    main()
