"""Labels that a user gives, stored as JSON in an attribute of each data variable."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from xr_wenkf.aliases import Keywords, Names

ATTRIBUTE = "wenkf_labels"
VERSION = 1

Labels = dict[str, Any]  # for member, x, y, z, periodic and mask, a list of names; else a table


def as_names(names: Names) -> list[Any]:
    """A name or several, as a list."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def parse_attribute(text: object, attribute: str, version: int) -> Keywords:
    """Parse a JSON attribute that this package wrote, and check its format version."""
    try:
        contents = json.loads(str(text))
        stated_version = contents.pop("version")
    except (ValueError, KeyError, AttributeError, TypeError):
        raise ValueError(f"The attribute {attribute} is damaged: {text!r}.") from None
    if stated_version != version:
        raise ValueError(
            f"The attribute {attribute} has format {stated_version}, and this release reads format "
            f"{version}. Upgrade xr-wenkf."
        )
    return contents


def read_labels(dataset: xr.Dataset) -> Labels:
    """The labels on all variables together. Those of the first variable come first."""
    all_attrs = (variable.attrs for variable in dataset.variables.values())
    texts = dict.fromkeys(attrs[ATTRIBUTE] for attrs in all_attrs if ATTRIBUTE in attrs)
    labels: Labels = {}
    for text in texts:
        for key, value in parse_attribute(text, ATTRIBUTE, VERSION).items():
            earlier = labels.get(key, type(value)())
            if isinstance(value, dict):
                labels[key] = value | earlier
            else:
                labels[key] = [*dict.fromkeys(earlier + value)]
    return labels


def add_labels(dataset: xr.Dataset, given: Keywords) -> xr.Dataset:
    """A shallow copy with the `given` labels in place of earlier ones of the same kind."""
    new: Labels = {}
    for key, value in given.items():
        if key == "mask" and isinstance(value, Mapping):
            new["mask_of"] = dict(value)
            _check_names(dataset, key, [*value, *value.values()])
        elif value is True:
            raise ValueError(f"{key}= takes a name or a list of names, not True.")
        elif value is not None:
            new[key] = [] if value is False else as_names(value)
            _check_names(dataset, key, new[key])
    if not new:
        raise ValueError("label() needs at least one of member, x, y, z, periodic and mask.")
    return with_labels(dataset, read_labels(dataset) | new)


def with_labels(dataset: xr.Dataset, labels: Labels) -> xr.Dataset:
    """A shallow copy with exactly these labels."""
    labelled = dataset.copy()
    text = json.dumps({"version": VERSION} | labels)
    for name in labelled.data_vars:
        labelled.variables[name].attrs[ATTRIBUTE] = text
    return labelled


def _check_names(dataset: xr.Dataset, key: str, names: list[str]) -> None:
    allowed = list(dataset.variables) if key == "mask" else [*dataset.dims, *dataset.variables]
    for name in names:
        if name not in allowed:
            raise ValueError(f"{key}={name!r} names nothing among {tuple(dict.fromkeys(allowed))}.")
        if key in ("member", "periodic") and name not in dataset.dims and dataset[name].ndim != 1:
            raise ValueError(
                f"{key}={name!r} must name one of the dimensions {tuple(dataset.dims)}."
            )
