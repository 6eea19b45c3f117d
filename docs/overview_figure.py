"""Draw the picture of the README from the sample data.

python docs/overview_figure.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xr_wenkf as wk

DOCS = Path(__file__).parent
DATA = DOCS.parent / "sample_data"

forecast = wk.open_ensemble(DATA / "forecast" / "*.nc").load()
stations = wk.open_observations(DATA / "stations.csv")
analysis = forecast.wenkf.assimilate(stations, seed=0)
needed = xr.load_dataset(DATA / "truth.nc") - forecast.mean("member")

figure, axes = plt.subplots(1, 3, figsize=(13, 2.9), sharey=True, layout="constrained")
style = {"vmin": -5, "vmax": 5, "cmap": "RdBu_r"}
needed.surface_temperature.plot(ax=axes[0], add_colorbar=False, **style)
forecast.wenkf.plot.innovations(stations, ax=axes[1], s=14, **style).colorbar.remove()
analysis.wenkf.plot.increment(forecast, ax=axes[2], cbar_kwargs={"label": "K"}, **style)
titles = "Truth less forecast", "What 600 simulated stations see", "Increment from 12 members"
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xlabel="", ylabel="", xlim=(0, 360))
figure.savefig(DOCS / "figures" / "overview.png", dpi=90)
