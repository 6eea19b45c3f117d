"""Check that the members' files agree in their variables and positions, and find what is static."""

import math
import re
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.io.members.grouping import REBUILD
from xr_wenkf.metadata.coordinates import same_positions
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.numerics.arrays import Array

_VALUES_AT_ONCE = 2**22


def is_position(
    name: Hashable, variable: xr.Variable, roles: dict[Hashable, str], dataset: xr.Dataset
) -> bool:
    """Whether all members must agree on a variable. Heights and starting times may differ."""
    role = roles.get(name)
    if name in dataset.dims:
        return True
    if role == "time":
        return variable.attrs.get("standard_name") != "forecast_reference_time"
    return role in AXIS_OF or (role not in (None, "member") and variable.ndim <= 1)


def check_agreement(members: list[xr.Dataset], files: list[Path]) -> None:
    """Refuse a member that differs from the first in its variables, shapes, units or positions."""
    first = members[0]
    roles = Ensemble(first).roles
    positions = {
        name: variable.values
        for name, variable in first.variables.items()
        if is_position(name, variable, roles, first)
    }
    for member, file in zip(members[1:], files[1:], strict=True):
        for problem in _differences(first, member, positions):
            is_numbered = file.parent == files[0].parent and re.search(r"\D0000", files[0].name)
            hint = f" If each processor wrote one of them: {REBUILD}" if is_numbered else ""
            raise ValueError(f"{file} does not match {files[0]}: {problem}.{hint}")


def _differences(
    first: xr.Dataset, other: xr.Dataset, positions: dict[Hashable, Array]
) -> Iterator[str]:
    for name in set(first.variables) ^ set(other.variables):
        yield f"only one of them has the variable {name!r}"
    for name, variable in first.variables.items():
        theirs = other.variables[name]
        if dict(theirs.sizes) != dict(variable.sizes):
            yield f"{name!r} has the shape {dict(theirs.sizes)}, not {dict(variable.sizes)}"
        units, their_units = variable.attrs.get("units"), theirs.attrs.get("units")
        if their_units != units:
            yield f"{name!r} is in {their_units!r}, not {units!r}"
        if name in positions and not same_positions(
            positions[name], theirs.transpose(*variable.dims).values
        ):
            yield f"the coordinate {name!r} differs"


def all_equal(members: list[xr.Dataset], name: Hashable) -> bool:
    """Whether a variable is the same in all members. It stops at the first part that differs."""
    first = members[0].variables[name]
    for where in _list_parts(first):
        part = first.isel(where).compute()
        for member in members[1:]:
            other = member.variables[name].isel(where).transpose(*part.dims)
            if not part.equals(other.compute()):
                return False
    return True


def _list_parts(variable: xr.Variable) -> Iterator[dict[Hashable, int]]:
    """Indexers for the first plane, where most fields differ, and then for all values in blocks."""
    if variable.ndim > 2 and variable.size:
        yield dict.fromkeys(variable.dims[:-2], 0)
    sizes = (math.prod(variable.shape[axis:]) for axis in range(variable.ndim - 2))
    outer = sum(size > _VALUES_AT_ONCE for size in sizes)
    for index in np.ndindex(variable.shape[:outer]):
        yield dict(zip(variable.dims, index, strict=False))
