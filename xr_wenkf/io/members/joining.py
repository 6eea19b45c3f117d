"""Join the files, groups and tiles of one member into one Dataset, resolving clashes of names."""

import itertools
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import xarray as xr

from xr_wenkf.io.members.grouping import Tiles
from xr_wenkf.io.members.stacked import stack_tiles
from xr_wenkf.io.members.views import View, view_group
from xr_wenkf.metadata.roles import AXIS_OF, role_of
from xr_wenkf.models.description import Description

TILE = "tile"


class FileGroup(NamedTuple):
    """One group of one kind of file, and the names that it has in the joined member.

    Files of one member may use a name for different things: FV3's `zaxis_1` counts the levels of
    the air in one and of the soil in another. The later one is then renamed.
    """

    kind: int  # the position of the file among the member's
    group: str
    renamed: dict[Hashable, Hashable]
    dropped: frozenset[Hashable]  # what an earlier file has too, and is not written here


def plan_groups(member: Sequence[Tiles], model: Description) -> list[FileGroup]:
    """Settle the names of one member's variables and dimensions. They hold for all members."""
    listed = [
        (kind, group)
        for kind, tiles in enumerate(member)
        for group in tiles[0].groups(model.groups)
    ]
    file_groups = []
    joined = xr.Dataset()
    for kind, group in listed:
        file_group = FileGroup(kind, group, renamed={}, dropped=frozenset())
        if len(listed) > 1:
            added = view_file_group(member, file_group, model).dataset
            file_group = _settle_clashes(file_group, added, joined)
            joined = _merge([joined, _rename_and_drop(file_group, added)])
        file_groups.append(file_group)
    return file_groups


def view_file_group(
    member: Sequence[Tiles], file_group: FileGroup, model: Description, tile: int = 0
) -> View:
    """The view of one group in one tile, under the names that it has in the joined member."""
    source = member[file_group.kind][tile]
    if (raw := source.groups(model.groups).get(file_group.group)) is None:
        raise ValueError(
            f"{source.path} has no group {file_group.group!r}, which the first member has."
        )
    view = view_group(raw, file_group.group, model, source.path)
    kept = {name: place for name, place in view.places.items() if name not in file_group.dropped}
    places = {file_group.renamed.get(name, name): place for name, place in kept.items()}
    return View(_rename_and_drop(file_group, view.dataset), places, view.stored)


def join_member(
    member: Sequence[Tiles], file_groups: Sequence[FileGroup], model: Description
) -> xr.Dataset:
    """One member as a lazy Dataset. Tiles lie along the dimension "tile"."""
    parts = []
    for file_group in file_groups:
        files = member[file_group.kind]
        tiles = [
            view_file_group(member, file_group, model, tile).dataset for tile in range(len(files))
        ]
        parts.append(tiles[0] if len(tiles) == 1 else _join_tiles(tiles, files))
    for (one, first), (other, second) in itertools.combinations(
        zip(file_groups, parts, strict=True), 2
    ):
        for name in first.data_vars.keys() & second.data_vars.keys():
            if not first.variables[name].compute().equals(second.variables[name].compute()):
                raise ValueError(
                    f"{name!r} differs between {member[one.kind][0].path} and "
                    f"{member[other.kind][0].path}, though it is the same in the first member's "
                    "files. Rename it in one of them, or analyse the files apart."
                )
    try:
        return parts[0] if len(parts) == 1 else _merge(parts)
    except ValueError as problem:
        raise ValueError(
            f"The files beside {member[0][0].path} do not fit it: {problem}."
        ) from None


def _rename_and_drop(file_group: FileGroup, dataset: xr.Dataset) -> xr.Dataset:
    renamed = file_group.renamed
    if not (renamed or file_group.dropped):
        return dataset
    dataset = dataset.drop_vars(file_group.dropped, errors="ignore")
    present = {*dataset.variables, *dataset.dims}
    dataset = dataset.rename({old: new for old, new in renamed.items() if old in present})
    for variable in dataset.variables.values():
        encoding = variable.encoding = dict(variable.encoding)
        if chunks := encoding.get("preferred_chunks"):
            encoding["preferred_chunks"] = {
                renamed.get(dim, dim): size for dim, size in chunks.items()
            }
        if names := str(encoding.get("coordinates") or "").split():
            encoding["coordinates"] = " ".join(str(renamed.get(name, name)) for name in names)
    return dataset


def _merge(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """All variables and attributes. Of two with one name, the first is kept."""
    variables: dict[Hashable, xr.Variable] = {}
    attrs: dict[Hashable, object] = {}
    for part in parts:
        for name, variable in part.variables.items():
            variables.setdefault(name, variable)
        attrs = part.attrs | attrs
    coords = {name for part in parts for name in part.coords}
    return xr.Dataset(variables, attrs=attrs).set_coords(coords)


def _settle_clashes(file_group: FileGroup, added: xr.Dataset, joined: xr.Dataset) -> FileGroup:
    """Choose what to rename or drop in a group that is `added` to those already `joined`."""
    suffix = file_group.group.replace("/", "_") or file_group.kind + 1
    renamed: dict[Hashable, Hashable] = {}
    for dim in added.dims:
        if dim in joined.dims and not _is_same_axis(added, dim, joined, dim):
            free = (other for other in joined.dims if other not in (*added.dims, *renamed.values()))
            twins = (
                candidate
                for candidate in free
                if _stem(candidate) == _stem(dim) and _is_same_axis(added, dim, joined, candidate)
            )
            renamed[dim] = next(twins, f"{dim}_{suffix}")
    dropped = set()
    for name in added.variables.keys() & joined.variables.keys() - set(added.dims):
        variable, earlier = added.variables[name], joined.variables[name]
        is_alike = tuple(renamed.get(dim, dim) for dim in variable.dims) == earlier.dims
        if variable.size <= 1 or variable.dtype.kind not in "iuf":
            dropped.add(name)
        elif not (is_alike and variable.compute().equals(earlier.compute())):
            renamed[name] = f"{name}_{suffix}"
        elif role_of(name, variable.attrs) in AXIS_OF:
            dropped.add(name)
    return FileGroup(file_group.kind, file_group.group, renamed, frozenset(dropped))


def _stem(dim: Hashable) -> str:
    return re.sub(r"[\d_]+$", "", str(dim))


def _is_same_axis(one: xr.Dataset, dim: Hashable, other: xr.Dataset, twin: Hashable) -> bool:
    if one.sizes[dim] != other.sizes[twin]:
        return False
    if one.sizes[dim] == 1 or dim not in one.indexes or twin not in other.indexes:
        return True
    return bool(one.indexes[dim].equals(other.indexes[twin]))


def _join_tiles(tiles: Sequence[xr.Dataset], files: Tiles) -> xr.Dataset:
    first = tiles[0]
    for file, tile in zip(files, tiles, strict=True):
        if dict(tile.sizes) != dict(first.sizes) or set(tile.variables) != set(first.variables):
            raise ValueError(
                f"{file.path} differs from {files[0].path} in its sizes or its variables."
            )
    variables = {}
    for name, variable in first.variables.items():
        if variable.ndim > 1 and variable.dtype.kind in "biuf":
            variables[name] = stack_tiles([tile.variables[name] for tile in tiles], TILE)
    return first.assign(variables)
