"""The displacements of alignment, as a Dataset on the model's grid and as a plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_wenkf.aliases import ErrorStd, Keywords
from xr_wenkf.alignment.displacement import Alignment
from xr_wenkf.alignment.frames import Frame
from xr_wenkf.alignment.water import flood_islets
from xr_wenkf.analysis.align import UNGUIDED, choose_reference, estimate_alignment
from xr_wenkf.calls import place_observations
from xr_wenkf.containers import Container
from xr_wenkf.execution.tasks import Lazy, Runner
from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.fields import Field
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.sets import ObservationSets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.quiver import Quiver

_CELLS = "cells"
_ARROWS = 20  # along the longer axis


def displacements(
    data: Container, observations: ObservationSets, error_std: ErrorStd
) -> xr.Dataset:
    """`ds.wenkf.displacements`: how far align=True moves each member."""
    placements = place_observations(data, observations, error_std)[1]
    if not (reference := choose_reference(placements)):
        raise ValueError(f"There are no displacements: alignment {UNGUIDED.words}.")
    return tabulate_displacements(estimate_alignment(placements, reference), reference)


def tabulate_displacements(alignment: Lazy[Alignment], reference: Field) -> xr.Dataset:
    """`dx` and `dy` on the plane of the `reference` field: how far each cell's value has come."""
    ensemble = reference.ensemble
    frame = Frame.of(reference, reference)
    run = Runner(not isinstance(alignment, Alignment))
    members = ensemble.layout.members
    shape = members, 2, *(line.size for line in frame.lines)
    moves = run.array(run.call(_measure_moves, alignment, frame, shape), shape, np.float32)
    plane = Field(ensemble, reference.name, reference.grid, reference.axes[-2:], ())
    dims = [dim for dim in plane.dims if dim is not None]
    variables = {}
    for number, axis in enumerate(plane.axes):
        if axis:
            steps, units = _measure_steps(axis, is_curved=bool(reference.grid.surface))
            lengths = moves[:, number] * steps.astype(np.float32).reshape(-1, *[1] * (1 - number))
            attrs = {"long_name": f"displacement along {axis.dim}"}
            if units:
                attrs["units"] = units
            variables[f"d{axis.role}"] = dims, plane.stored(lengths, dims), attrs
    coords = {
        n: c for n, c in ensemble.dataset.coords.items() if c.dims and set(c.dims) <= set(dims)
    }
    attrs = {} if run.lazy else {"comment": f"Alignment {alignment.words}."}
    return xr.Dataset(variables, coords, attrs)


def draw_displacements(table: xr.Dataset, ax: Axes, **options: Any) -> Quiver | list[Line2D]:
    """Draw the members' mean displacement as arrows, over their root-mean-square distance."""
    first = next(iter(table.data_vars.values()))
    table = table.compute()
    member, *plane = first.dims
    if len(plane) == 1:
        return first.plot.line(x=plane[0], ax=ax, **{"add_legend": False, "lw": 0.8, **options})
    units = {str(component.attrs.get("units", "")) for component in table.values()}
    distance = np.sqrt((table.dx**2 + table.dy**2).mean(member))
    distance.attrs = {"long_name": "RMS distance moved"}
    if len(units) == 1 and (name := units.pop()):
        distance.attrs["units"] = name
    distance = distance.sortby([dim for dim in plane if dim in table.indexes])
    if first.attrs.get("units") == _CELLS:
        distance = distance.drop_vars(plane, errors="ignore")
        table = table.drop_vars(plane, errors="ignore")
    distance.plot.pcolormesh(
        ax=ax,
        y=plane[0],
        x=plane[1],
        cmap="Blues",
        alpha=0.6,
        vmin=0,
        vmax=float(distance.max()) or 1,
    )
    step = max(max(distance.shape) // _ARROWS, 1)
    mean = table.mean([member]).isel({dim: slice(step // 2, None, step) for dim in plane})
    x, y = (table[dim].values[step // 2 :: step] for dim in plane[::-1])
    style: Keywords = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "tip"}
    ax.set_title("Mean displacement, to scale")
    return ax.quiver(x, y, mean.dx.values, mean.dy.values, **style | options)


def _measure_moves(alignment: Alignment, frame: Frame, shape: tuple[int, ...]) -> Array:
    if (displacement := alignment.displacement) is None:
        return np.zeros(shape, np.float32)
    return 0 - displacement.on(frame, flood_islets(~displacement.land, frame.lines))


def _measure_steps(axis: Axis, is_curved: bool) -> tuple[Array, str | None]:
    """How much the coordinate, or else the stored index, changes with each step; and its units."""
    if axis.size == 1:
        return np.zeros(1), axis.units
    if is_curved or axis.kind == "index":
        return np.sign(np.median(np.diff(axis.order), keepdims=True)), _CELLS
    units = axis.units if axis.kind == "plain" else "degrees"
    return axis.sign * np.gradient(axis.values), units
