"""Split horizontal planes of an ensemble into their mean, their anomalies and their mask."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xr_wenkf.grids.agreement import find_agreed, find_dry, find_zero_land
from xr_wenkf.grids.sentinels import find_sentinels, is_customary_fill, mark_sentinels
from xr_wenkf.numerics.arrays import Array, Block, Mask, PlaneStack, count_bytes
from xr_wenkf.numerics.statistics.angles import unwrap
from xr_wenkf.numerics.statistics.anomalies import differences_from_first, normalize

UNDECLARED_FILL = np.float32(9e36)  # NetCDF's default fill value is 9.97e36
_BLOWN_UP, _ABSURD = 1e4, 1e15


@dataclass(frozen=True)
class FieldMetadata:
    """What is needed to interpret a variable's values: its fills, its members' names, its kind."""

    name: str
    member_labels: Array | None = None
    fills: tuple[float, ...] = ()
    mask_is_certain: bool = False
    is_intermittent: bool = False  # whether it is named as a kind of precipitation
    is_never_zero: bool = False
    period: float | None = None  # of an angle

    def member(self, position: int) -> str:
        """How an error message names the member at `position`."""
        if self.member_labels is None:
            return f"member {position}"
        return f"member {self.member_labels[position]} (at position {position})"


@dataclass(frozen=True)
class Planes:
    """Some planes of an ensemble, as their mean, scaled anomalies and masks.

    In valid cells, a member is mean + scale * sqrt(N - 1) * anomalies. The scale gives each plane's
    anomalies a mean variance of one, so that no product of them overflows or underflows. Masked
    cells hold zeros.
    """

    mean: Array  # (plane, *grid), in float64
    anomalies: PlaneStack
    scale: Array  # (plane,), in float64; zero where all members are the same
    valid: Mask | None  # (plane, *grid); None where every cell is
    incomplete: Mask | None  # cells missing in some members only, or with an undeclared fill
    agreed: Mask | None = None  # valid cells that are the same in all members
    dry: Mask | None = None  # those of them where something intermittent, like rain, is absent
    land: Mask | None = None  # cells that are not valid because zero stands for land in them

    def __sizeof__(self) -> int:
        return count_bytes(*vars(self).values())

    @cached_property
    def variance(self) -> Array:
        """The ensemble variance of the scaled anomalies, as (plane, *grid)."""
        return np.einsum("k...,k...->...", self.anomalies, self.anomalies)

    def mask_no_spread(self, observed: bool = True) -> "Planes":
        """Mask the cells without spread, except the `dry` ones of an observed variable."""
        if self.agreed is None:
            return self
        dry = self.dry if observed else None
        free = ~self.agreed if dry is None else ~self.agreed | dry
        valid = free if self.valid is None else self.valid & free
        return replace(self, valid=None if valid.all() else valid, dry=dry)

    def scale_like(self, dtype: np.dtype) -> Array:
        """Each plane's scale, shaped to broadcast against (plane, *grid)."""
        return self.scale.astype(dtype).reshape(-1, *[1] * (self.mean.ndim - 1))


def is_missing(values: Array, fills: tuple[float, ...] = ()) -> Mask:
    """Where floats are NaN, infinite or a fill value."""
    gaps = ~(np.abs(values) < UNDECLARED_FILL)
    for fill in fills:
        gaps |= values == values.dtype.type(fill)
    return gaps


def is_any_fill(values: Array, fills: tuple[float, ...], axes: int) -> Mask:
    """As `is_missing`, and also where whole planes of `axes` axes hold an undeclared fill value."""
    gaps = is_missing(values, fills)
    marked = mark_sentinels(np.where(gaps, np.nan, values) if gaps.any() else values, axes)
    return gaps if marked is None else gaps | marked


def flatten_planes(block: Array, active: Array | None, axes: int) -> tuple[Array, Array | None]:
    """Merge the extra dimensions of a block, and of its mask, into one axis of planes."""
    shape = (-1, *block.shape[block.ndim - axes :])
    if active is not None:
        active = np.broadcast_to(active[0], block.shape[1:]).reshape(shape)
    return block.reshape(len(block), *shape), active


def as_planes(
    block: Block, active: Mask | None, metadata: FieldMetadata, axes: int, dtype: np.dtype
) -> Planes:
    """Split a block with `axes` grid axes into Planes, after merging its extra dimensions."""
    return split_planes(*flatten_planes(block, active, axes), metadata, dtype)


def split_planes(
    block: PlaneStack, active: Mask | None, metadata: FieldMetadata, dtype: np.dtype
) -> Planes:
    """Split members into mean, anomalies and mask. `active` is the file's own mask, if any."""
    members, count = block.shape[:2]
    block = block.astype(np.promote_types(block.dtype, dtype), copy=False)
    block = unwrap(block, metadata.period) if metadata.period else block
    anomalies, total = differences_from_first(block)
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = is_missing(block[0]) | is_missing(total)
        offset = total / members
    if metadata.fills:
        gaps |= is_missing(block, metadata.fills).any(0)
    if (undeclared := _mark_undeclared(block, total, gaps)) is not None:
        block = np.where(undeclared, UNDECLARED_FILL, block)
        gaps |= undeclared.any(0)
    excluded = False if active is None else _find_excluded(anomalies, gaps, active, metadata)
    incomplete = _check_gaps(block, gaps & np.logical_not(excluded), metadata)
    gaps |= excluded
    dry = land = None
    if (agreed := find_agreed(anomalies, gaps)) is not None:
        dry = find_dry(block, agreed, gaps, metadata.is_intermittent) & (not metadata.is_never_zero)
        land = find_zero_land(block[0], agreed & ~dry, gaps, metadata.is_never_zero)
        gaps, agreed = gaps | land, agreed & ~land
        agreed, dry, land = (cells if cells.any() else None for cells in (agreed, dry, land))
    mean = block[0].astype(float)
    if masked := gaps.any():
        offset[gaps] = mean[gaps] = 0
        np.copyto(anomalies, 0, where=gaps)
    cells = np.maximum(np.count_nonzero(~gaps.reshape(count, -1), axis=1), 1)
    flat = anomalies.reshape(members, count, -1)
    peak, size = normalize(flat, offset.reshape(count, -1), cells)
    outer_members = np.where(gaps, 0, np.abs(block[[0, -1]])) if masked else np.abs(block[[0, -1]])
    for plane in np.flatnonzero(peak > 10 * outer_members.reshape(2, count, -1).max(2).min(0)):
        _refuse_blown_up(block[:, plane], gaps[plane], metadata)
    scale = size / np.sqrt(max(members - 1, 1))
    valid = ~gaps if masked else None
    anomalies = anomalies.astype(dtype, copy=False)
    return Planes(
        mean=mean + offset,
        anomalies=anomalies,
        scale=scale,
        valid=valid,
        incomplete=incomplete,
        agreed=agreed,
        dry=dry,
        land=land,
    )


def _mark_undeclared(block: PlaneStack, total: Array, gaps: Mask) -> Mask | None:
    """Where the members hold the undeclared fill values of their plane, or None if nowhere.

    To save a pass over all members, fill values are sought only in the first member, and in the
    cell where the others differ most from it.
    """
    if not gaps.size:
        return None
    members, count = block.shape[:2]
    first = block[0].reshape(count, -1)
    distance = np.abs(total).reshape(count, -1)
    if gaps.any():
        first = np.where(gaps.reshape(count, -1), np.nan, first)
        distance[gaps.reshape(count, -1)] = 0
    furthest = np.arange(count) * first.shape[1] + distance.argmax(1)
    others = np.moveaxis(block, 0, -1)[np.unravel_index(furthest, gaps.shape)].T
    extremes = np.vstack([np.fmin.reduce(first, 1), np.fmax.reduce(first, 1), others])
    marked = None
    for plane in np.flatnonzero(is_customary_fill(extremes).any(0)):
        searched = first[plane]
        if find_sentinels(others[:, plane]):
            searched = np.append(searched, others[:, plane])
        for fill in find_sentinels(searched):
            is_fill = block[:, plane] == fill
            # In one member alone, a huge value more likely shows that its run blew up.
            if abs(fill) < 1e9 or is_fill.reshape(members, -1).any(1).sum() >= min(members, 2):
                marked = np.zeros(block.shape, bool) if marked is None else marked
                marked[:, plane] |= is_fill
    return marked


def _refuse_blown_up(block: Array, gaps: Array, metadata: FieldMetadata) -> None:
    """Raise an error if one member is orders of magnitude above the others in a plane."""
    values = np.abs(block[:, ~gaps])
    largest = values.max(1)
    worst = int(largest.argmax())
    usual = np.sort(largest)[(len(largest) - 1) // 2]
    # A field that nears zero, as rain does, may well be far larger in one member.
    stays_above_zero = np.median(values.min(1)) > usual / _BLOWN_UP**0.5
    if (stays_above_zero or largest[worst] > _ABSURD) and largest[worst] > _BLOWN_UP * usual:
        raise ValueError(
            f"{metadata.name!r} reaches {largest[worst]:.3g} in {metadata.member(worst)}, against "
            f"{usual:.3g} in the others. Drop or rerun that member."
        )


def _find_excluded(
    differences: Array, gaps: Array, active: Array, metadata: FieldMetadata
) -> Array:
    """The cells that a mask variable takes out.

    A mask that was only detected may belong to another component, as a land mask does beside air
    temperature. It applies to a plane only if all cells on one side of it have no spread.
    """
    if metadata.mask_is_certain:
        return ~active
    varies = (differences != 0).any(0) & ~gaps
    grid = tuple(range(1, varies.ndim))
    on, off = ((varies & side).any(grid, keepdims=True) for side in (active, ~active))
    return np.where(active, off & ~on, on & ~off)


def _check_gaps(block: Array, gaps: Array, metadata: FieldMetadata) -> Array | None:
    """Refuse a member that is infinite or empty, and mask the cells with irregular gaps."""
    if not gaps.any():
        return None
    values = block[:, gaps]
    if (infinite := np.isinf(values).any(1)).any():
        member = metadata.member(int(infinite.argmax()))
        raise ValueError(f"{metadata.name!r} holds inf in {member}. Drop or rerun that member.")
    absent = is_missing(values, metadata.fills)
    for plane in np.flatnonzero(gaps.reshape(len(gaps), -1).any(1) & (absent != absent[0]).any()):
        empty = is_missing(block[:, plane], metadata.fills).reshape(len(block), -1).all(1)
        if empty.any() and not empty.all():
            member = metadata.member(int(empty.argmax()))
            raise ValueError(
                f"{metadata.name!r} is all NaN or missing in {member}. Drop or rerun that member."
            )
    declared = np.isin(values, np.array(metadata.fills, values.dtype))
    undeclared = absent & ~np.isnan(values) & ~declared
    incomplete = np.zeros_like(gaps)
    incomplete[gaps] = (absent.any(0) & ~absent.all(0)) | undeclared.any(0)
    return incomplete
