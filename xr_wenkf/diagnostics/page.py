"""Render the report of an analysis as one self-contained HTML page."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.analysis.report import Report
from xr_wenkf.diagnostics.consistency import summarize
from xr_wenkf.diagnostics.cycles import draw_history, history_rows
from xr_wenkf.diagnostics.displacements import draw_displacements
from xr_wenkf.diagnostics.plots import Plots, draw_field, mean_of, strongest_plane
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.observations.status import STATUS_NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_VARIABLES = 12
_MOST_SETS = 40
_PLAIN_TEXT: Any = {"text.parse_math": False, "axes.formatter.use_mathtext": False}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c2430 }
img { max-width: 100% } table { border-collapse: collapse; margin-bottom: 1rem }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #d5dae1; text-align: right }
th:first-child, td:first-child { text-align: left }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f3f5f8; padding: .8rem }
"""


def status_rows(table: xr.Dataset) -> list[list[str]]:
    """Table rows, after a header: each observed variable's count of each status."""
    kinds, statuses = table["variable"].values, table.status.values
    rows = [
        [name, *(str(((kinds == name) & (statuses == s)).sum()) for s in STATUS_NAMES)]
        for name in dict.fromkeys(kinds.tolist())
    ]
    return [["observed", *STATUS_NAMES], *rows]


def fit_rows(before: xr.Dataset, after: xr.Dataset) -> list[list[str]]:
    """Table rows, after a header: each observed variable's misfit and spread, before and after."""
    if "verdict" in before:  # gross errors would decide every column
        errors = before.error_std.fillna(before.final_error_std)
        status = before.status.where(before.verdict != "weighed_down", "outlier")
        before = before.assign(error_std=errors, status=status)
    old, new = summarize(before, after), summarize(after.assign(status=before.status))
    columns = {
        "error": old.error_std,
        "misfit before": old.rms,
        "misfit after": new.rms,
        "spread before": old.spread,
        "spread after": new.spread,
        "chi-square": old.chi_square,
    }
    rows = [
        [str(name), *(f"{column.values[i]:.3g}" for column in columns.values())]
        for i, name in enumerate(old["variable"].values)
    ]
    return [["observed", *columns], *rows]


def calibration_rows(report: Report) -> list[list[str]]:
    """Table rows, after a header: what was fitted to each set. Empty if all is as given."""
    if all(fit.is_as_given for fit in report.fits):
        return []
    rows = [
        [
            f"{fit.name} (transformed)" if fit.is_transformed else fit.name,
            str(fit.rows),
            "none" if fit.stated is None else f"{fit.stated:.3g}",
            f"{fit.error:.3g}",
            str(fit.weighed_down),
            f"{fit.inflation:.3g}",
            fit.describe_static(),
        ]
        for fit in report.fits[:_MOST_SETS]
    ]
    errors = "stated error", "fitted error"
    return [["calibrated", "rows", *errors, "weighed down", "inflation", "static error"], *rows]


def _influence_rows(influence: Mapping[str, float]) -> list[list[str]]:
    total = sum(influence.values()) or 1
    rows = [[name, f"{dfs:.3g}", f"{dfs / total:.0%}"] for name, dfs in influence.items()]
    return [["observed", "influence (degrees of freedom for signal)", "share"], *rows]


def render_page(
    forecast: xr.Dataset,
    analysis: xr.Dataset,
    before: xr.Dataset,
    after: xr.Dataset,
    variables: Sequence[Hashable],
    history: str,
    matched: Sequence[str],
    report: Report,
    verified: list[list[str]],
    cycles: xr.Dataset | None,
    moves: xr.Dataset | None,
) -> str:
    """Build the report's HTML, with observed variables first. Text from files is escaped."""
    gridded = [name for grid in Ensemble(forecast).layout.grids for name in grid.variables]
    observed = set(before["variable"].values.tolist())
    names = sorted((name for name in variables if name in gridded), key=lambda n: n not in observed)
    parts = ["<h1>Analysis report</h1><h2>Observations</h2>"]
    parts += [_render_table(status_rows(before)), _render_table(fit_rows(before, after))]
    if report.influence:
        parts.append(_render_table(_influence_rows(report.influence)))
    parts.append(f"<pre>{html.escape(chr(10).join(matched))}</pre>")
    if report.fits:
        notes = [note for fit in report.fits[:_MOST_SETS] for note in fit.notes() + fit.warnings()]
        rows = calibration_rows(report)
        kept = "<p>The given errors and spread were kept.</p>"
        parts += ["<h2>Calibration</h2>", _render_table(rows) if rows else kept]
        if notes:
            parts.append(f"<pre>{html.escape(chr(10).join(notes))}</pre>")
    if moves is not None:
        parts.append(f"<h2>Alignment</h2><p>{html.escape(moves.attrs['comment'])}</p>")
        if any(component.any() for component in moves.values()):
            parts.append(f'<img alt="The displacements" src="{_draw_moves(moves)}">')
    if verified:
        parts += ["<h2>Verification at withheld sites</h2>", _render_table(verified)]
    if cycles is not None:
        parts += ["<h2>Over the cycles</h2>", _render_table(history_rows(cycles))]
        parts.append(f'<img alt="The history over the cycles" src="{_draw_cycles(cycles)}">')
    for name in names[:MOST_VARIABLES]:
        title = html.escape(str(name))
        picture = _draw_maps(forecast, analysis, name, report)
        parts.append(f'<h2>{title}</h2><img alt="Maps and spectra of {title}" src="{picture}">')
    if rest := names[MOST_VARIABLES:]:
        parts.append(f"<p>Also updated: {html.escape(', '.join(map(str, rest)))}.</p>")
    parts.append(f"<h2>History</h2><pre>{html.escape(history)}</pre>")
    head = f'<meta charset="utf-8"><title>Analysis report</title><style>{_STYLE}</style>'
    body = "".join(parts)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'


def _render_table(rows: list[list[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', rows[0])}{''.join(line('td', row) for row in rows[1:])}</table>"


def _draw_maps(forecast: xr.Dataset, analysis: xr.Dataset, name: Hashable, report: Report) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    field = Field.of(Ensemble(forecast), name)
    strongest = dict(report.strongest.get(str(name), (0, ()))[1])
    plane = {dim: strongest.get(dim, 0) for dim in field.extra}
    forecast, analysis = (_narrow(ensemble, name, plane) for ensemble in (forecast, analysis))
    pair = Ensemble(forecast), Ensemble(analysis)
    old, new = (mean_of(ensemble, name) for ensemble in pair)
    new = old.copy(data=new.transpose(*old.dims).data)
    plane = strongest_plane(new - old, field)
    old, new = old.isel(plane).compute(), new.isel(plane).compute()
    state = {"vmin": float(old.min()), "vmax": float(old.max()), "cmap": "viridis"}
    panels: dict[str, tuple[xr.DataArray, Keywords]] = {
        "Forecast mean": (old, state),
        "Analysis mean": (new, state),
        "Increment": (new - old, {"center": 0}),
    }
    ensembles = {}
    if pair[0].layout.members > 1:
        ensembles = {"forecast": forecast.isel(plane), "analysis": analysis.isel(plane)}
    for label, ensemble in ensembles.items():
        std = ensemble[name].astype(float).std([field.ensemble.member], ddof=1, skipna=False)
        spread = old.copy(data=std.transpose(*old.dims).values).where(old.notnull())
        if label == "forecast":
            shades = {"vmin": 0, "vmax": float(spread.max()), "cmap": "magma_r"}
        panels[f"{label.title()} spread"] = spread, shades
    with matplotlib.rc_context(_PLAIN_TEXT):
        figure = Figure(figsize=(14, 6.5 if ensembles else 3.5), layout="constrained")
        axes = figure.subplots(2 if ensembles else 1, 3).ravel()
        for ax, (title, (values, style)) in zip(axes, panels.items(), strict=False):
            values.attrs = {k: v for k, v in field.variable.attrs.items() if k == "units"}
            draw_field(values.rename(name), field, ax, **style)
            figure.suptitle(ax.get_title())  # the level and time
            ax.set_title(title, fontsize=10)
        if ensembles:
            _draw_spectra(ensembles, name, axes[5])
        return _as_picture(figure)


def _draw_cycles(cycles: xr.Dataset) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_PLAIN_TEXT):
        return _as_picture(draw_history(cycles, None, Figure))


def _draw_moves(moves: xr.Dataset) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_PLAIN_TEXT):
        figure = Figure(layout="constrained")
        draw_displacements(moves, figure.subplots())
        return _as_picture(figure)


def _as_picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _narrow(ensemble: xr.Dataset, name: Hashable, plane: dict[Hashable, int]) -> xr.Dataset:
    """Cut an ensemble to one `plane`, and load the variable `name` there."""
    ensemble = ensemble.isel({dim: slice(index, index + 1) for dim, index in plane.items()})
    return ensemble.assign({name: ensemble.variables[name].compute()})


def _draw_spectra(ensembles: Mapping[str, xr.Dataset], name: Hashable, ax: Axes) -> None:
    for label, ensemble in ensembles.items():
        Plots(ensemble).spectrum(name, ax=ax, label=label)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    ax.set_title("Variance by scale", fontsize=10)
    ax.legend()
