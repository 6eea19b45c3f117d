"""Draw a simulated vortex before the analysis, after the plain one, and after alignment.

python -m docs.alignment_figure
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.alignment import Case

truth, forecast, seen, error = Case(spread=7).draw(seed=0)
plain, aligned = (
    forecast.wenkf.assimilate(seen, error_std=error, align=align, seed=0) for align in (False, True)
)
states = {"forecast": forecast, "plain analysis": plain, "align=True": aligned}
figure, axes = plt.subplots(2, 4, figsize=(14, 6.8), sharex=True, sharey=True, layout="constrained")
style = {"cmap": "magma_r", "vmin": 0, "vmax": 36, "add_colorbar": False, "add_labels": False}
true_speed = np.hypot(truth.u, truth.v)
shades = true_speed.plot(ax=axes[0, 0], **style)
axes[0, 0].plot(seen.x, seen.y, "k.", ms=3)
axes[0, 0].set_title(f"Truth and sites: peak {float(true_speed.max()):.0f} m/s")
for (above, below), (title, state) in zip(axes.T[1:], states.items(), strict=True):
    mean, first = state.mean("member"), state.isel(member=0)
    for ax, name, own in (above, "Mean", mean), (below, "Member", first):
        (speed := np.hypot(own.u, own.v)).plot(ax=ax, **style)
        true_speed.plot.contour(ax=ax, levels=[20], colors="tab:cyan", add_labels=False)
        ax.set_title(f"{name}, {title}: {float(speed.max()):.0f} m/s", fontsize=11)
forecast.wenkf.plot.displacements(seen, error_std=error, ax=axes[1, 0])
axes[0, 0].set(xlim=(15, 81), ylim=(15, 81))
figure.colorbar(shades, ax=axes, label="wind speed [m/s]; the line is the true 20 m/s", pad=0.01)
figure.suptitle("A simulated vortex: 20 members, and 120 simulated winds with errors of 3 m/s")
figure.savefig(Path(__file__).parent / "figures" / "alignment.png", dpi=75)
