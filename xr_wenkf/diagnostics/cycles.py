"""Show the history of a cycle, as a table and as a figure."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Names
from xr_wenkf.metadata.labels import as_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_VARIABLES, _LATEST = 12, 5
_PANELS = {  # the title of each column of the figure, and the label of each line in it
    "misfit and spread": {
        "o_minus_b_rms": "O-B",
        "o_minus_a_rms": "O-A",
        "forecast_spread": "forecast spread",
        "analysis_spread": "analysis spread",
    },
    "errors and bias": {
        "error_std": "error used",
        "stated_error_std": "error stated",
        "bias": "instrument bias",
        "o_minus_b_mean": "mean O-B",
    },
    "ratios": {"innovation_ratio": "innovations / expected", "model_error": "model error"},
    "rows": {"used": "used", "weighed_down": "weighed down"},
}
_OVERALL = {"inflation": "inflation", "radius": "radius", "vertical_radius": "vertical radius"}
_COLUMNS = {
    "used": "used",
    "o_minus_b_rms": "O-B",
    "o_minus_a_rms": "O-A",
    "forecast_spread": "spread",
    "error_std": "error",
    "innovation_ratio": "ratio",
    "model_error": "model error",
    **_OVERALL,
}


def history_rows(history: xr.Dataset) -> list[list[str]]:
    """Table rows, after a header: each observed variable in the latest cycles."""
    latest = history[list(_COLUMNS)].isel(cycle=slice(-_LATEST, None))
    frame = latest.to_dataframe(["variable", "cycle"])[list(_COLUMNS)]
    rows = [
        [str(name), str(cycle), str(used), *map(_format, values)]
        for (name, cycle), used, *values in frame.itertuples()
    ]
    return [["observed", "cycle", *_COLUMNS.values()], *rows]


def _format(value: float) -> str:
    return "-" if np.isnan(value) else f"{float(f'{value:.3g}'):g}"


def draw_history(
    history: xr.Dataset, variables: Names | None, make_figure: Callable[..., Figure]
) -> Figure:
    """A row of panels for each observed variable, and a last one for what they share."""
    if "o_minus_b_rms" not in history or set(history.dims) != {"cycle", "variable"}:
        raise ValueError(
            "plot.history draws the history of wk.cycle, or a carry file that xarray has opened. "
            f"That has the dimensions cycle and variable, and this has {tuple(history.dims)}."
        )
    observed = history["variable"].values.tolist()
    names = observed[:_MOST_VARIABLES] if variables is None else as_names(variables)
    if unknown := [name for name in names if name not in observed]:
        raise ValueError(f"{unknown[0]!r} is not among the observed variables {observed}.")
    figure = make_figure(figsize=(14, 2.3 * (len(names) + 1)), layout="constrained")
    *rows, last = figure.subplots(len(names) + 1, len(_PANELS), sharex=True, squeeze=False)
    for name, axes in zip(names, rows, strict=True):
        for ax, (title, lines) in zip(axes, _PANELS.items(), strict=True):
            _draw_lines(history.sel(variable=name), lines, ax)
            ax.set_title(f"{name}: {title}", fontsize=10, parse_math=False)
            if name == names[0]:
                ax.legend(fontsize=8)
    for ax, (key, title) in zip(last, _OVERALL.items(), strict=False):
        _draw_lines(history, {key: title}, ax)
        units = history[key].attrs.get("units")
        ax.set_title(f"{title} [{units}]" if units else title, fontsize=10)
        ax.set_xlabel("cycle")
    last[-1].remove()
    return figure


def _draw_lines(history: xr.Dataset, lines: dict[str, str], ax: Axes) -> None:
    for key, label in lines.items():
        style = "--" if key in ("stated_error_std", "analysis_spread", "forecast_spread") else "-"
        ax.plot(history["cycle"], history[key], style, marker=".", markersize=3, label=label)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.grid(alpha=0.3)
