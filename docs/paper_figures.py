"""Redraw the four figures of Beezley, Mandel and Cobb, and score their example over 300 seeds.

python docs/paper_figures.py [OUTPUT_DIRECTORY]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xr_wenkf  # noqa: F401

X = np.linspace(0, 1, 128)
FILTERS = {"plain": "sample", "sine": "sine", "wavelet": "wavelet"}


def bump(centre, width, height):
    return height * np.exp(-(((X - centre) / width) ** 2))


DATA = xr.DataArray(bump(0.4, 0.12, 1.5), {"x": X}, name="u1")


def draw(members, seed):
    """The paper's model. It gives no amplitude for the sines, so the first has variance one."""
    random = np.random.default_rng(seed)
    first = bump(
        *random.normal([0.3, 0.1, 1], [0.1, 0.01, 0.1], (members, 1, 3)).transpose(2, 0, 1)
    )
    k = np.arange(1, len(X) + 1)
    waves = random.standard_normal((members, len(k))) / k @ np.sin(np.pi * np.outer(k, X))
    dims = ("member", "x")
    ensemble = xr.Dataset({"u1": (dims, first), "u2": (dims, waves + 0.3 * first)}, {"x": X})
    return ensemble.wenkf.label(periodic="x")


def analyse(ensemble, method, seed):
    return ensemble.wenkf.assimilate(DATA, error_std=0.01, method=method, seed=seed)


def transform_matrix():
    identity = xr.DataArray(np.eye(64), dims=("member", "x")).wenkf.label(periodic="x")
    figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
    image = ax.imshow(
        identity.wenkf.transform("coif2", levels=5).T, cmap="RdBu_r", vmin=-0.8, vmax=0.8
    )
    ax.set(title="Coiflet 2, 64 points, 5 octaves", xlabel="grid point", ylabel="coefficient")
    figure.colorbar(image)
    return figure


def realization(ensemble):
    figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    for ax, name in zip(axes, ensemble, strict=True):
        ensemble[name][0].plot(ax=ax)
    return figure


def covariances(ensemble, reference):
    panels = {"sample, 1000 members": reference}
    panels |= {
        f"{m}, 10 members": ensemble.wenkf.covariance("u1", method=m) for m in FILTERS.values()
    }
    figure, axes = plt.subplots(2, 2, figsize=(7, 6), layout="constrained")
    for ax, (title, matrix) in zip(axes.flat, panels.items(), strict=True):
        image = ax.pcolormesh(X, X, matrix, cmap="RdBu_r", vmin=-0.15, vmax=0.15)
        ax.set_title(title)
    figure.colorbar(image, ax=axes, label="Cov(u1, u1)")
    return figure


def analyses(ensemble):
    figure, axes = plt.subplots(2, 3, figsize=(10, 5), sharey="row", layout="constrained")
    for column, (title, method) in zip(axes.T, FILTERS.items(), strict=True):
        analysis = analyse(ensemble, method, 0)
        for ax, name in zip(column, ensemble, strict=True):
            ax.plot(X, ensemble[name][0], "k--", label="forecast")
            ax.plot(X, analysis[name][0], "b", label="analysis")
            ax.set_title(f"{name}, {title}")
        column[0].plot(X, DATA, "r:", label="observation")
    axes[0, 0].legend()
    return figure


def table(reference, seeds=300):
    """The right change to u2 is 0.3 times the change that takes u1 to the observation."""
    print("| filter | RMSE of u1 | RMSE of u2 | error of Cov(u1, u1) |\n| --- | --- | --- | --- |")
    for title, method in {"none": None, **FILTERS}.items():
        rows = []
        for seed in range(seeds):
            ensemble = draw(10, seed)
            analysis = analyse(ensemble, method, seed) if method else ensemble
            misses = analysis.u1 - DATA, analysis.u2 - ensemble.u2 - 0.3 * (DATA - ensemble.u1)
            error = np.linalg.norm(
                ensemble.wenkf.covariance("u1", method=method or "sample") - reference
            )
            rows.append(
                [*(float((miss.mean("member") ** 2).mean()) ** 0.5 for miss in misses), error]
            )
        print(f"| {title} | {' | '.join(f'{value:.3f}' for value in np.mean(rows, axis=0))} |")


def main(folder=Path(__file__).parent / "figures"):
    ensemble, reference = draw(10, 0), draw(1000, 1000).wenkf.covariance("u1", method="sample")
    figures = (
        transform_matrix(),
        realization(ensemble),
        covariances(ensemble, reference),
        analyses(ensemble),
    )
    for number, figure in enumerate(figures, 1):
        figure.savefig(Path(folder) / f"paper_{number}.png", dpi=80)
    table(reference)


if __name__ == "__main__":
    main(*sys.argv[1:])
