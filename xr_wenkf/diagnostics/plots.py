"""Plots, in the manner of xarray's own."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import ErrorStd, Keywords, Names, Position
from xr_wenkf.containers import as_dataset
from xr_wenkf.covariance.hybrid import Method
from xr_wenkf.diagnostics.consistency import summarize
from xr_wenkf.diagnostics.covariance import covariance
from xr_wenkf.diagnostics.cycles import draw_history
from xr_wenkf.diagnostics.displacements import displacements, draw_displacements
from xr_wenkf.diagnostics.innovations import innovations
from xr_wenkf.diagnostics.spectrum import variance_by_scale
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.layout import Grid
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.grids.regridding import surface_of
from xr_wenkf.metadata.roles import AXIS_OF, role_of
from xr_wenkf.observations.sets import ObservationSets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, PathCollection
    from matplotlib.container import BarContainer
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.quiver import Quiver


def require_matplotlib() -> None:
    """Raise an ImportError that names the extra to install, if matplotlib is absent."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("Plots need matplotlib. Install xr-wenkf[plot].") from None


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.gca()


def _with_units(text: str, units: object) -> str:
    return f"{text} [{units}]" if units else text


def _on_map(ax: Axes, geographic: bool, options: Keywords) -> Keywords:
    """Options that tell cartopy axes that positions are longitudes and latitudes."""
    if geographic and hasattr(ax, "projection") and "transform" not in options:
        import cartopy.crs

        return {**options, "transform": cartopy.crs.PlateCarree()}
    return options


def strongest_plane(values: xr.DataArray, field: Field) -> dict[Hashable, int]:
    """The level and time at which `values` are largest."""
    size = abs(values).fillna(0).max(field.grid.plane).compute()
    index = np.unravel_index(size.values.argmax(), size.shape)
    return dict(zip(size.dims, map(int, index), strict=True))


def draw_field(
    values: xr.DataArray, field: Field, ax: Axes | None, **options: Any
) -> Collection | list[Line2D]:
    """A line or a map of `values` on the grid of `field`, at the plane where they are largest."""
    ax = _axes(ax)
    grid = field.grid
    values = values.compute()
    # Of the scalar coordinates, only those of the chosen plane belong in the title.
    source = field.ensemble.dataset.coords
    scalars = [name for name, coordinate in values.coords.items() if not coordinate.ndim]
    values = values.drop_vars(
        [name for name in scalars if name in source and not source[name].ndim]
    )
    values = values.isel(strongest_plane(values, field))
    if grid.mesh:
        return _draw_mesh(values, grid, ax, **options)
    for axis in grid.axes[-2:]:
        if axis.kind == "longitude" and not axis.period:  # such as 350, 355, 0, 5
            attrs = values[axis.coordinate].attrs
            values = values.isel({axis.dim: axis.order})
            values = values.assign_coords({axis.coordinate: (axis.dim, axis.values, attrs)})
    names = [axis.coordinate or axis.dim for axis in grid.axes[-2:]]
    if len(names) == 1:
        plain = {k: v for k, v in options.items() if k not in ("center", "cmap", "vmin", "vmax")}
        return values.plot.line(x=names[0], ax=ax, **plain)
    geographic = grid.axes[-1].kind == "longitude"
    surface = grid.surface
    if surface and set(surface.names) <= set(values.coords):
        jumps = np.abs(np.diff(surface.x, axis=-1)).max() > 180 and surface.spherical
        if hasattr(ax, "projection") or not jumps:
            names, geographic = list(surface.names[::-1]), surface.spherical
    options = _on_map(ax, geographic, {"y": names[0], "x": names[1], **options})
    return values.plot.pcolormesh(ax=ax, **options)


def _draw_mesh(
    values: xr.DataArray, grid: Grid, ax: Axes, center: float | None = None, **options: Any
) -> Collection:
    """Draw a mesh's triangles, except those that touch land or cross the map's edge."""
    surface = surface_of(grid)
    flat = values.transpose(*grid.dims).values.ravel()
    assert grid.mesh is not None and surface is not None
    x, y, triangles = surface.x[0], surface.y[0], grid.mesh.triangles
    if surface.spherical and np.ptp(x % 360) < np.ptp(x) - 20:
        x = x % 360
    shown = np.isfinite(flat[triangles]).all(1)
    shown &= np.ptp(x[triangles], axis=1) < (180 if surface.spherical else np.inf)
    if center is not None:
        limit = np.abs(np.nan_to_num(flat - center)).max() or 1.0
        options = {"cmap": "RdBu_r", "vmin": center - limit, "vmax": center + limit} | options
    options = _on_map(ax, surface.spherical, {"rasterized": True} | options)
    colours = flat[triangles[shown]].mean(1)
    artist = ax.tripcolor(x, y, triangles[shown], facecolors=colours, **options)
    label = _with_units(str(values.attrs.get("long_name", values.name)), values.attrs.get("units"))
    ax.figure.colorbar(artist, ax=ax, label=label)
    names = ("longitude", "latitude") if surface.spherical else surface.names
    title = ", ".join(f"{name} = {c.values}" for name, c in values.coords.items() if not c.ndim)
    ax.set(xlabel=names[0], ylabel=names[1], title=title)
    return artist


def mean_of(ensemble: Ensemble, name: Hashable) -> xr.DataArray:
    """The ensemble mean of a variable in float64, with fill values as NaN."""
    values = ensemble.dataset[name]
    values = values.astype(float).where(~is_missing(values.data))
    member = ensemble.member
    return values.mean([member], skipna=False) if member in values.dims else values


class Plots:
    """Each method draws on `ax`, or on the current axes, and returns what matplotlib does.

    Further keywords go to matplotlib. Of several levels or times, a map shows the one with the
    largest values; select another first to see it.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        require_matplotlib()
        self._data: Any = data
        self._ensemble = Ensemble(as_dataset(data))

    def increment(
        self,
        forecast: xr.Dataset | xr.DataArray,
        variable: Hashable = None,
        *,
        ax: Axes | None = None,
        **options: Any,
    ) -> Collection | list[Line2D]:
        """Map the mean increment: the mean of this analysis minus that of its `forecast`.

        Examples
        --------
        >>> mesh = forecast.wenkf.assimilate(stations).wenkf.plot.increment(forecast)
        """
        if not isinstance(forecast, xr.Dataset | xr.DataArray):
            raise TypeError("Pass the forecast first: analysis.wenkf.plot.increment(forecast).")
        field = self._field(variable)
        named = forecast.rename(field.name) if isinstance(forecast, xr.DataArray) else forecast
        before = as_dataset(named)
        change = mean_of(self._ensemble, field.name) - mean_of(Ensemble(before), field.name)
        change.attrs = {"long_name": f"increment of {field.name}"}
        change.attrs |= {k: v for k, v in field.variable.attrs.items() if k == "units"}
        return draw_field(change, field, ax, **{"center": 0, **options})

    def covariance(
        self,
        a: Hashable = None,
        b: Hashable = None,
        *,
        at: Position,
        method: str | Method = "auto",
        correlation: bool = False,
        ax: Axes | None = None,
        **options: Any,
    ) -> Collection | list[Line2D]:
        """The covariance or correlation of `b` with `a` at the point `at`.

        Examples
        --------
        >>> mesh = forecast.wenkf.plot.covariance(at={"lat": 50, "lon": 90}, method="wavelet")
        """
        source = self._field(a)
        values = covariance(self._ensemble, source.name, b, at, method, correlation)
        limits = {"vmin": -1, "vmax": 1, "cmap": "RdBu_r"} if correlation else {"center": 0}
        return draw_field(values, source if b is None else self._field(b), ax, **limits | options)

    def spectrum(
        self,
        variable: Hashable = None,
        *,
        basis: str = "coif2",
        ax: Axes | None = None,
        **options: Any,
    ) -> list[Line2D]:
        """Ensemble variance against scale.

        Examples
        --------
        >>> lines = forecast.wenkf.plot.spectrum(label="forecast")
        """
        spectra = variance_by_scale(self._ensemble, basis, False)
        values = spectra[self._field(variable).name].compute()
        yscale = "log" if values.max() > 0 else "linear"
        style: Keywords = {"marker": "o", "xscale": "log", "yscale": yscale}
        return values.plot.line(ax=_axes(ax), **style | options)

    def innovations(
        self,
        observations: ObservationSets,
        *,
        error_std: ErrorStd = None,
        variable: Hashable = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> PathCollection:
        """Map each innovation (observed minus mean H(x)) at its place. Outliers are crosses.

        Examples
        --------
        >>> dots = forecast.wenkf.plot.innovations(stations, s=14)
        """
        table = self._table(observations, error_std, variable)
        ax = _axes(ax)
        roles = {name: role_of(name, c.attrs) for name, c in table.coords.items()}
        by_preference = sorted(roles, key=lambda name: roles[name] in ("longitude", "latitude"))
        places = {AXIS_OF[role]: table[n] for n in by_preference if (role := roles[n]) in AXIS_OF}
        used, values = (table.status == "used").values, table.innovation.values
        name, units = table["variable"].values[0], table.value.attrs.get("units")
        label = _with_units(f"innovation of {name}", units)
        axis_labels = {k: _with_units(str(c.name), c.attrs.get("units")) for k, c in places.items()}
        if len(places) < 2:
            along = next(iter(places.values())).values if places else np.arange(len(used))
            ax.axhline(0, color="0.6", linewidth=0.8)
            ax.set(xlabel=next(iter(axis_labels.values()), "observation"), ylabel=label)
            return ax.scatter(along[used], values[used], **{"s": 12, **options})
        x, y = places["x"].values, places["y"].values
        where = _on_map(ax, roles[places["x"].name] == "longitude", {})
        limit = float(np.abs(values[used]).max(initial=0)) or 1.0
        size = float(np.clip(2e4 / max(used.sum(), 1), 1, 30))
        style: Keywords = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "s": size}
        style |= {"edgecolors": "0.4", "linewidths": 0.3 if size > 10 else 0.0, **where}
        artist = ax.scatter(x[used], y[used], c=values[used], **style | options)
        crossed = (table.status == "outlier").values
        ax.scatter(x[crossed], y[crossed], marker="x", color="0.3", s=size, linewidths=0.7, **where)
        ax.figure.colorbar(artist, ax=ax, label=label)
        ax.set(xlabel=axis_labels["x"], ylabel=axis_labels["y"])
        return artist

    def rank_histogram(
        self,
        observations: ObservationSets,
        *,
        error_std: ErrorStd = None,
        variable: Hashable = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> BarContainer:
        """How often an observation has each rank among the members. Flat is consistent.

        Examples
        --------
        >>> bars = forecast.wenkf.plot.rank_histogram(stations)
        """
        table = self._table(observations, error_std, variable)
        ax = _axes(ax)
        counts = summarize(table).rank_histogram.isel(variable=0)
        bars = ax.bar(counts["rank"].values, counts.values, **options)
        ax.axhline(float(counts.mean()), color="0.2", linestyle="--", linewidth=1)
        ax.set(xlabel=f"rank of the observed {counts['variable'].item()}", ylabel="count")
        return bars

    def displacements(
        self,
        observations: ObservationSets,
        *,
        error_std: ErrorStd = None,
        ax: Axes | None = None,
        **options: Any,
    ) -> Quiver | list[Line2D]:
        """Arrows for the members' mean displacement by ``align=True``, over its RMS length.

        Examples
        --------
        >>> arrows = forecast.wenkf.plot.displacements(stations)
        """
        table = displacements(self._data, observations, error_std)
        return draw_displacements(table, _axes(ax), **options)

    def history(self, variables: Names | None = None) -> Figure:
        """Draw the history of a cycle, in a new figure with a row for each observed variable.

        Call it on the `history` of `wk.cycle`, or on a carry file that xarray has opened.

        Examples
        --------
        >>> import xr_wenkf as wk
        >>> cycles = wk.cycle(forecast, lambda members: members, [stations] * 2)
        >>> analyses = list(cycles)
        >>> figure = cycles.history.wenkf.plot.history()
        """
        import matplotlib.pyplot as plt

        return draw_history(as_dataset(self._data), variables, plt.figure)

    def _field(self, name: Hashable) -> Field:
        layout = self._ensemble.layout
        name = layout.grids[0].variables[0] if name is None else name
        layout.grid_of(name)
        return Field.of(self._ensemble, name)

    def _table(
        self, observations: ObservationSets, error_std: ErrorStd, variable: Hashable
    ) -> xr.Dataset:
        table = innovations(self._data, observations, {"error_std": error_std}).compute()
        kinds = table["variable"].values
        if variable is not None and variable not in kinds:
            raise ValueError(
                f"{variable!r} is not among the observed {sorted(set(kinds.tolist()))}."
            )
        return table.isel(observation=kinds == (kinds[0] if variable is None else variable))
