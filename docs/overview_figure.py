"""Draw the picture of the README from the 3-D sample.

python docs/overview_figure.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xr_wenkf as wk

DOCS = Path(__file__).parent
DATA = DOCS.parent / "sample_data" / "atmosphere"
LATITUDE = 45

forecast = wk.open_ensemble(DATA / "member_*.nc").load()
soundings = wk.open_observations(DATA / "soundings.csv")
mean = forecast.mean("member")
changes = {
    "truth less forecast": xr.load_dataset(DATA / "truth.nc") - mean,
    "increment": forecast.wenkf.assimilate(soundings, seed=0).mean("member") - mean,
}

figure, axes = plt.subplots(
    2, 2, figsize=(12, 5.2), sharex=True, sharey="row", layout="constrained"
)
style = {"cmap": "RdBu_r", "add_colorbar": False, "add_labels": False, "extend": "both"}
limits = 8, 600  # m/s and Pa
for (section, surface), (title, change) in zip(axes.T, changes.items(), strict=True):
    wind = change.v.sel(latitude=LATITUDE, method="nearest")
    above = wind.plot.contourf(ax=section, yincrease=False, vmax=limits[0], levels=21, **style)
    below = change.ps.plot.contourf(ax=surface, vmax=limits[1], levels=21, **style)
    section.set_title(f"Northward wind at {LATITUDE}°N: {title}")
    surface.set(title=f"Surface pressure, which is not observed: {title}", xlabel="longitude")
surface.plot(soundings.longitude, soundings.latitude, "k.", ms=4)
axes[0, 0].set_ylabel("sigma")
axes[1, 0].set_ylabel("latitude")
figure.colorbar(above, ax=axes[0], label="m/s", ticks=range(-8, 9, 4), pad=0.01)
figure.colorbar(below, ax=axes[1], label="Pa", ticks=range(-600, 601, 300), pad=0.01)
figure.suptitle("A simulated atmosphere: 10 members, and 60 simulated soundings (dots)")
figure.savefig(DOCS / "figures" / "overview.png", dpi=85)
