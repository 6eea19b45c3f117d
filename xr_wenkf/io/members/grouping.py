"""Sort files into members, each of which may be a folder, tiles, or files of several kinds."""

import re
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

import numpy as np

from xr_wenkf.io.files import natural_key
from xr_wenkf.io.formats import is_netcdf, is_zarr
from xr_wenkf.io.members.sources import Source
from xr_wenkf.io.mitgcm.pickups import one_path_per_pickup
from xr_wenkf.warning import warn

Tiles = list[Source]  # one file, or the same file of each tile of a cube
_TILE_NUMBER = re.compile(r"(?<=tile)(?<![a-z]tile)_?(\d+)", re.IGNORECASE)
# The attributes by which NEMO, ROMS, WRF and FMS say which part of the domain a file holds.
_SUBDOMAIN = re.compile(
    r"DOMAIN_position_first|partition|(WEST-EAST|SOUTH-NORTH)_PATCH_START_UNSTAG"
    r"|domain_decomposition"
)
REBUILD = (
    "Rebuild each member into one file first, with the model's own tool (rebuild_nemo, "
    "mppnccombine, ncjoin), or let the model write whole files."
)


def open_sources(paths: Sequence[Path]) -> Iterator[Source]:
    """Open each file. Several folders stand for the files in them."""
    for path in one_path_per_pickup(paths):
        if len(paths) == 1 or not path.is_dir() or is_zarr(path):
            yield Source(path)
        else:
            yield from open_folder(path)


def open_folder(folder: Path) -> Iterator[Source]:
    """Open the NetCDF and HDF5 files in one member's folder. Other files are only copied."""
    files = [file for file in folder.iterdir() if file.is_file() and file.name[0] != "."]
    if not any(map(is_netcdf, files)):
        raise ValueError(f"{folder} is no Zarr store, and holds no NetCDF or HDF5 file.")
    for file in sorted(files, key=natural_key):
        yield Source(file, companion=not is_netcdf(file))


def group_members(sources: Sequence[Source], by_folder: bool = False) -> list[list[Tiles]]:
    """For each member, its files of each kind. Files are of one kind if they hold the same fields.

    With `by_folder`, each folder is known to be one member.
    """
    kinds: dict[frozenset[Hashable], list[Tiles]] = {}
    for tiles in group_tiles([source for source in sources if source.groups()]):
        contents = tiles[0].contents()
        if contents not in kinds:
            contents = next((kind for kind in kinds if _are_alike(kind, contents)), contents)
        kinds.setdefault(contents, []).append(tiles)
    for files in kinds.values():
        _refuse_subdomains([tiles[0] for tiles in files])
    by_kind = sorted(kinds.values(), key=lambda files: len(files[0]) == 1)  # tiled ones first
    folders = list(dict.fromkeys(source.path.parent for source in sources))
    if by_folder or (len(by_kind) > 1 and len(folders) == max(map(len, by_kind)) > 1):
        members = [[_only_in(folder, files) for files in by_kind] for folder in folders]
    else:
        members = _pair_by_name(by_kind)
    if by_folder:
        companions = [source for source in sources if not source.groups()]
        for member in members:
            folder = member[0][0].path.parent
            member += [[source] for source in companions if source.path.parent == folder]
    for member in members:
        member += [[source] for source in member[0][0].companions()]
    return members


def group_tiles(sources: Sequence[Source]) -> list[Tiles]:
    """Gather the files whose names differ only in the number of a tile."""
    numbers = [_TILE_NUMBER.search(source.path.name) for source in sources]
    all_numbers = {int(match[1]) for match in numbers if match}
    if len(all_numbers) < 2:
        return [[source] for source in sources]
    by_pattern: dict[Path, dict[int, Source]] = {}
    for source, match in zip(sources, numbers, strict=True):
        pattern = source.path.with_name(_TILE_NUMBER.sub("N", source.path.name))
        by_pattern.setdefault(pattern, {})[int(match[1]) if match else -1] = source
    for pattern, tiles in by_pattern.items():
        if -1 not in tiles and (absent := all_numbers - set(tiles)):
            raise ValueError(f"{pattern} lacks tile {min(absent)}, which other members have.")
    return [[tiles[number] for number in sorted(tiles)] for tiles in by_pattern.values()]


def _are_alike(one: frozenset[Hashable], other: frozenset[Hashable]) -> bool:
    """Whether two files are meant to hold the same, though one may lack a few variables."""
    shared = len(one & other)
    fewer, more = sorted([len(one), len(other)])
    return 0 < shared == fewer or 2 * shared > more


def _only_in(folder: Path, files: list[Tiles]) -> Tiles:
    inside = [tiles for tiles in files if tiles[0].path.parent == folder]
    if not inside:
        raise ValueError(f"{folder} lacks a file with the variables of {files[0][0].path}.")
    if len(inside) > 1:
        raise ValueError(
            f"{inside[0][0].path} and {inside[1][0].path} hold the same variables, and so cannot "
            "be one member. Name the files of one date by a pattern. If each processor wrote one: "
            f"{REBUILD}"
        )
    return inside[0]


def _pair_by_name(by_kind: list[list[Tiles]]) -> list[list[Tiles]]:
    """Take the n-th file of each kind as one member, if the names bear that out."""
    if len(by_kind) > 1:
        few, many = min(by_kind, key=len), max(by_kind, key=len)
        if len(few) != len(many) or len({_distinctions(files) for files in by_kind}) > 1:
            other = few if few is not many else by_kind[1]
            name = min(map(str, many[0][0].contents() ^ other[0][0].contents()))
            raise ValueError(
                f"{other[0][0].path} does not match {many[0][0].path}: only one of them has the "
                f"variable {name!r}. If a member has several files, give each member the same "
                "ones, in a folder of its own."
            )
    return [list(member) for member in zip(*by_kind, strict=True)]


def _distinctions(files: list[Tiles]) -> tuple[tuple[str, ...], ...]:
    """The words and numbers by which the paths of the files of one kind differ."""
    paths = [re.findall(r"\d+|[^\W\d_]+", str(tiles[0].path)) for tiles in files]
    if len(set(map(len, paths))) == 1:
        varying = [words for words in zip(*paths, strict=True) if len(set(words)) > 1]
        return tuple(dict.fromkeys(tuple(word.lstrip("0") for word in words) for words in varying))
    shared = set.intersection(*map(set, paths))
    return tuple(tuple(word for word in words if word not in shared) for words in paths)


def _refuse_subdomains(sources: Sequence[Source]) -> None:
    """Refuse files of one kind that hold different parts of the domain."""
    marks = [_subdomain_of(source) for source in sources]
    for source, mark in zip(sources, marks, strict=True):
        if mark and marks[0] and mark != marks[0]:
            raise ValueError(
                f"{sources[0].path} and {source.path} are subdomains, one for each processor, by "
                f"their attribute {next(iter(mark))}. {REBUILD}"
            )
    first = [source.path for source in sources if source.path.parent == sources[0].path.parent]
    if 1 < len(first) < len(sources) and re.search(r"[._]0000+(\.\w+)?$", first[0].name):
        warn(
            f"{first[0]} and {first[1].name} are taken for two members. If each processor wrote "
            f"one of them, that is wrong. {REBUILD}"
        )


def _subdomain_of(source: Source) -> dict[str, list[object]]:
    root = source.groups()[""]
    marks: dict[str, list[object]] = {}
    for attrs in (root.attrs, *(root.variables[dim].attrs for dim in root.indexes)):
        for key, value in attrs.items():
            if _SUBDOMAIN.fullmatch(str(key)) and not isinstance(value, str):
                marks.setdefault(str(key), []).extend(np.ravel(value).tolist())
    return marks
