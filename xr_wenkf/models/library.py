"""The model descriptions that are shipped, and which description a Dataset has."""

from collections.abc import Hashable, Iterable
from functools import cache, lru_cache
from importlib import resources

import xarray as xr

from xr_wenkf.models.description import Description, matches
from xr_wenkf.models.parsing import parse_description

ATTRIBUTE = "wenkf_model"  # of a Dataset: the name of a shipped description, or the text of one
NONE = "none"
UNKNOWN = Description()
# The names of these are so distinct that they mean the same in any file, observations included.
_COMMON = "wrf cam roms mom6 nemo pop grib mpas icon fvcom fesom fv3"


@cache
def shipped() -> dict[str, Description]:
    """The shipped descriptions, by the names of their files."""
    folder = resources.files("xr_wenkf.models") / "descriptions"
    files = sorted((f for f in folder.iterdir() if f.name.endswith(".toml")), key=lambda f: f.name)
    return {file.name[:-5]: parse_description(file.read_text("utf-8")) for file in files}


@cache
def common() -> tuple[Description, ...]:
    """The descriptions whose names for coordinates, terrain and vectors hold for any Dataset."""
    return tuple(shipped()[name] for name in _COMMON.split())


def as_attribute(model: Description) -> str:
    """The value of `ATTRIBUTE` that stands for a description."""
    names = (name for name, description in shipped().items() if description is model)
    return NONE if model is UNKNOWN else next(names, model.text)


@lru_cache(maxsize=32)
def from_attribute(text: str) -> Description:
    """The inverse of `as_attribute`."""
    try:
        return UNKNOWN if text == NONE else shipped().get(text) or parse_description(text)
    except ValueError as problem:
        raise ValueError(f"The attribute {ATTRIBUTE} holds no description: {problem}") from None


def description_of(dataset: xr.Dataset) -> Description:
    """The description that a Dataset was opened with, or else the one that its names fit."""
    if ATTRIBUTE in dataset.attrs:
        return from_attribute(str(dataset.attrs[ATTRIBUTE]))
    return recognize(names_in(dataset))


def names_in(dataset: xr.Dataset) -> frozenset[Hashable]:
    """The names of a Dataset's variables, dimensions and global attributes."""
    return frozenset((*dataset.variables, *dataset.dims, *dataset.attrs))


@lru_cache(maxsize=256)
def recognize(names: frozenset[Hashable]) -> Description:
    """The shipped description with the most `recognize` patterns met by `names`, or `UNKNOWN`."""
    best = max(shipped().values(), key=lambda model: count_matched_patterns(model.recognize, names))
    return best if count_matched_patterns(best.recognize, names) else UNKNOWN


def count_matched_patterns(lists: Iterable[tuple[str, ...]], names: Iterable[Hashable]) -> int:
    """The length of the longest of `lists` whose patterns each match one of `names`, or 0."""
    return max(
        (
            len(patterns)
            for patterns in lists
            if all(any(matches(name, [pattern]) for name in names) for pattern in patterns)
        ),
        default=0,
    )
