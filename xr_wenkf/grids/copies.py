"""Find the entries at the end of a periodic dimension that repeat its first ones."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xr_wenkf.metadata.dimensions import Dimensions
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.models.description import look_up, matches

# A label that keeps what the files showed: for each dimension, its size and its number of copies.
COPIES = "copies"


def count_copies(dimensions: Dimensions) -> dict[Hashable, int]:
    """The number of copies along each dimension that has some. No dask array is computed.

    What the files showed comes first, then what the values show, and last the label `periodic`.
    """
    periodic = dimensions.labels.get("periodic")
    if periodic == []:
        return {}
    counts = {}
    for group in _list_groups(dimensions):
        repeats = _recall(dimensions, group)
        if repeats is None:
            repeats = _test_fields(dimensions, [dimensions.dataset], group)
        if repeats or (repeats is None and group.keys() & set(periodic or ())):
            counts.update(group)
    return counts


def record_copies(dimensions: Dimensions, states: Sequence[xr.Dataset]) -> dict[str, list[int]]:
    """The label `COPIES` for an ensemble, from some of its members that are not in chunks."""
    record = {}
    for group in _list_groups(dimensions):
        if (repeats := _test_fields(dimensions, states, group)) is not None:
            for dim, count in group.items():
                record[str(dim)] = [dimensions.dataset.sizes[dim], count if repeats else 0]
    return record


def _list_groups(dimensions: Dimensions) -> list[dict[Hashable, int]]:
    """The described copies, by direction: staggered dimensions are periodic together."""
    groups: dict[Hashable, dict[Hashable, int]] = {}
    for dim, size in dimensions.dataset.sizes.items():
        count = look_up(dim, dimensions.model.copies)
        if count and size > 2 * count:
            groups.setdefault(_direction(dimensions, dim) or dim, {})[dim] = count
    return list(groups.values())


def _direction(dimensions: Dimensions, dim: Hashable) -> str | None:
    return AXIS_OF.get(dimensions.role_of_dim(dim) or "")


def _recall(dimensions: Dimensions, group: dict[Hashable, int]) -> bool | None:
    """Whether the files had the copies, and no selection has cut them off since."""
    record = dimensions.labels.get(COPIES, {})
    if not group.keys() <= record.keys():
        return None
    return all(record[dim] == [dimensions.dataset.sizes[dim], group[dim]] for dim in group)


def _test_fields(
    dimensions: Dimensions, states: Sequence[xr.Dataset], group: dict[Hashable, int]
) -> bool | None:
    """Whether the copies are there, by the first field that shows it; None if none does.

    The model's state comes first, since other fields may be written with stale ghost cells.
    """
    fields = states[0].data_vars.variables
    names = [
        name
        for name, field in fields.items()
        if field.dtype.kind == "f" and not field.chunks and name not in dimensions.roles
    ]
    names.sort(key=lambda name: (not matches(name, dimensions.model.state), fields[name].size))
    for name in names:
        if dimensions.member is None:
            may_vary = matches(name, dimensions.model.state or [".*"])
        else:
            may_vary = dimensions.member in dimensions.dataset.variables[name].dims
        if not may_vary:  # a symmetric sea floor repeats at both ends of a closed basin too
            continue
        for dim in group.keys() & set(fields[name].dims):
            members = [state.variables[name] for state in states]
            if (repeats := _test_ends(dimensions, members, dim, group[dim])) is not None:
                return repeats
    return None


def _test_ends(
    dimensions: Dimensions, members: Sequence[xr.Variable], dim: Hashable, count: int
) -> bool | None:
    """Whether the last `count` entries repeat the first; None if they would do so anyway.

    They would at walls, which are uniform, and in a field that does not change along `dim`.
    """
    member = dimensions.member or "member"
    across = [other for other in members[0].dims if other != dim and _direction(dimensions, other)]
    inner = {other: slice(1, -1) for other in across if members[0].sizes[other] > 2}  # no corners

    def read(entries: slice) -> xr.Variable:
        parts = [values.isel(inner | {dim: entries}).compute() for values in members]
        return xr.Variable.concat(parts, member)

    start, end = read(slice(count + 1)), read(slice(-count, None))
    if not end.equals(start.isel({dim: slice(count)})):
        return False
    axes = end.get_axis_num([member, *across])
    varies = np.fmax.reduce(end.values, axes) > np.fmin.reduce(end.values, axes)
    changes = np.abs(np.diff(start.values, axis=start.get_axis_num(dim))) > 0
    return True if varies.any() and changes.any() else None
