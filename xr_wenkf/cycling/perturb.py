"""Make an ensemble from a single state, by adding smooth random fields."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from scipy import sparse

from xr_wenkf.aliases import Length, Lengths, Seed, Spread
from xr_wenkf.analysis.options import check_seed
from xr_wenkf.checks import check_number
from xr_wenkf.containers import with_new_values
from xr_wenkf.grids.axes import Axis
from xr_wenkf.grids.curvilinear import EARTH_RADIUS_KM
from xr_wenkf.grids.ensemble import MOST_MEMBERS, Ensemble, is_index_like
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.metadata.units import conversion
from xr_wenkf.numerics.arrays import Array, Line
from xr_wenkf.numerics.wavelets.linear import LineMap, apply_maps

MEMBER = "member"
KM_IN_A_DEGREE = np.radians(EARTH_RADIUS_KM)
_WAVES = 1000


def perturb(
    ensemble: Ensemble, members: int, std: Spread, length_scale: Lengths, seed: Seed
) -> xr.Dataset:
    """Add centred Gaussian random fields: one for each variable, the same on all its levels."""
    if check_number("members", members, 2, whole=True) > MOST_MEMBERS:
        raise ValueError(f"{members} members are more than the limit of {MOST_MEMBERS}.")
    dataset = ensemble.dataset
    if ensemble.member is not None:
        if dataset.sizes[ensemble.member] > 1:
            raise ValueError(f"perturb takes a single state. Select one along {ensemble.member!r}.")
        dataset = dataset.squeeze(ensemble.member)
    labels = [name for name, role in Ensemble(dataset).roles.items() if role == MEMBER]
    ensemble = Ensemble(dataset.drop_vars(labels))
    layout = ensemble.layout
    if not isinstance(std, Mapping):
        std = {name: std for grid in layout.grids for name in grid.variables}
    if unknown := [name for name in std if name not in layout.variables]:
        raise ValueError(f"{unknown[0]!r} is not among the variables {layout.variables}.")
    random = np.random.default_rng(check_seed(seed))
    changed = {}
    for name, spread in std.items():
        field = Field.of(ensemble, name)
        noise = _draw_noise(field, members, length_scale, random)
        changed[name] = _add_noise(field, noise * _check_spread(spread, ensemble.dataset[name]))
    return ensemble.dataset.assign(changed).assign_coords({MEMBER: np.arange(members)})


def _check_spread(spread: float | xr.DataArray, like: xr.DataArray) -> xr.Variable | float:
    if not isinstance(spread, xr.DataArray) or not spread.ndim:
        return check_number("std", np.asarray(spread).item() if np.ndim(spread) == 0 else spread)
    if not set(spread.dims) <= set(like.dims) or (spread < 0).any():
        raise ValueError(f"std must be zero or positive, on dimensions among {like.dims}.")
    return xr.align(spread, like, join="exact")[0].fillna(0).variable


def _draw_noise(
    field: Field, members: int, length_scale: Lengths, random: np.random.Generator
) -> xr.Variable:
    grid = field.grid
    if grid.mesh:
        sizes = grid.axes[0].sizes
        noise = _draw_waves(grid.mesh.points, _length_on_mesh(field, length_scale), members, random)
        return xr.Variable((MEMBER, *sizes), noise.reshape(members, *sizes.values()))
    if isinstance(length_scale, str):
        length_scale = [length_scale] * len(grid.axes)
    elif isinstance(length_scale, Mapping):
        dims = field.ensemble.dataset.dims
        length_scale = {k: v for k, v in length_scale.items() if k in grid.dims or k not in dims}
    lengths = grid.per_axis("length_scale", length_scale) if grid.axes else []
    pairs = zip(grid.axes, lengths, strict=True)
    roots = [_root(axis.line, _length_in_steps(field, axis, length)) for axis, length in pairs]
    noise = random.standard_normal((members, *(root.shape[1] for root in roots)))
    noise = apply_maps([LineMap.of(root) for root in roots], noise - noise.mean(0))
    for row in np.flatnonzero(field.poles()):
        noise[..., row, :] = noise[..., row, :1]
    stored = np.ix_(np.arange(members), *(axis.restore for axis in grid.axes))
    return xr.Variable((MEMBER, *grid.dims), noise[stored])


def _length_on_mesh(field: Field, length: Lengths) -> float:
    """The length in the units of a mesh's points. A plain number is in degrees on the sphere."""
    axis, mesh = field.grid.axes[0], field.grid.mesh
    assert mesh is not None
    if isinstance(length, str):
        return _length_in_steps(field, axis, length) * mesh.step
    length = field.grid.per_axis("length_scale", length)[0]
    return check_number("length_scale", length) * (KM_IN_A_DEGREE if mesh.spherical else 1)


def _draw_waves(points: Array, length: float, members: int, random: np.random.Generator) -> Array:
    """Draw noise of Gaussian correlation at scattered points, as sums of random plane waves."""
    numbers = random.standard_normal((points.shape[1], _WAVES)) / length
    amplitudes = random.standard_normal((members, 2 * _WAVES)) / np.sqrt(_WAVES)
    amplitudes = (amplitudes - amplitudes.mean(0)).astype("f4")
    parts = []
    for batch in np.array_split(points - points.mean(0), len(points) // 1024 + 1):
        phase = (batch @ numbers).astype("f4")
        parts.append(amplitudes @ np.hstack([np.cos(phase), np.sin(phase)]).T)
    noise = np.hstack(parts).astype(float)
    return noise - noise.mean(0)


def _length_in_steps(field: Field, axis: Axis, length: Length) -> float:
    if not isinstance(length, str):
        return check_number("length_scale", length) / (1 if is_index_like(axis) else axis.step)
    step, units = field.grid.spacing(axis)
    match = re.fullmatch(r"\s*([\d.]+(?:e\d+)?)\s*([A-Za-z]+)\s*", length)
    if not match or not units:
        raise ValueError(
            f"length_scale={length!r} needs a number with units, and units on the grid's "
            f"{axis.dim!r}. A plain number is in the units of the coordinate."
        )
    factor = conversion(match[2], units, "length_scale")[0]
    return check_number("length_scale", float(match[1])) * factor / step


def _root(line: Line, length: float) -> sparse.csr_array:
    """A sparse matrix S such that S S' is the Gaussian correlation along one axis."""
    if length < 0.3:
        return sparse.eye_array(line.size, format="csr")
    width = length / np.sqrt(2)
    count = max(round(1.5 * line.size / width), 1)
    spacing = line.size / count if line.periodic else width / 1.5
    place = np.arange(line.size)[:, None] / spacing
    nodes = np.round(place).astype(int) + np.arange(-6, 7)
    weights = np.exp(-0.5 * ((nodes - place) * spacing / width) ** 2)
    nodes = nodes % count if line.periodic else nodes + 6
    rows = np.repeat(np.arange(line.size), nodes.shape[1])
    matrix = sparse.csr_array((weights.ravel(), (rows, nodes.ravel())))
    return sparse.diags_array((matrix**2).sum(1) ** -0.5) @ matrix


def _add_noise(field: Field, noise: xr.Variable) -> xr.Variable:
    state = field.variable.to_base_variable()
    wet = xr.Variable(state.dims, ~is_missing(state.data, field.metadata().fills))
    if (active := field.active_cells()) is not None:
        if not field.metadata().mask_is_certain:
            # A detected mask counts only where the field holds one value under it.
            under: list[Hashable] = list(field.grid.dims)
            land = state.where(~active)
            active = active | (land.fillna(-np.inf).max(under) > land.fillna(np.inf).min(under))
        wet = wet & active
    values = (state + noise.astype(state.dtype)).where(wet, state).transpose(MEMBER, *state.dims)
    return with_new_values(state, values.data, values.dims)
