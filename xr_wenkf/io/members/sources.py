"""Open a file with those of its groups that may hold the state, each only once."""

from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path

import xarray as xr

from xr_wenkf.io.files import close_all, open_file
from xr_wenkf.io.formats import is_mitgcm
from xr_wenkf.io.lazy import Index, lazy_array
from xr_wenkf.io.mitgcm.pickups import list_companions, open_pickup
from xr_wenkf.io.netcdf import group_names
from xr_wenkf.io.publishing import check_published
from xr_wenkf.io.stamps import Stamp
from xr_wenkf.metadata.masking import check_range, list_maskable, mark_masked, read_validity
from xr_wenkf.metadata.roles import role_of
from xr_wenkf.metadata.validity import Validity
from xr_wenkf.models.library import names_in
from xr_wenkf.numerics.arrays import Array


class Source:
    """One file of a member. A `companion`, such as a text file in its folder, is only copied."""

    def __init__(self, path: Path, companion: bool = False) -> None:
        self.path = path
        self.stamp = Stamp.of(path)
        check_published(path)
        self._opened = {} if companion else {"": self._open(None)}
        self._groups = [] if companion else [name.strip("/") for name in group_names(path)]

    def companions(self) -> list["Source"]:
        """The files that the format keeps beside this one."""
        paths = list_companions(self.path) if is_mitgcm(self.path) else []
        return [Source(path, companion=True) for path in paths]

    def groups(self, wanted: Sequence[str] = ()) -> dict[str, xr.Dataset]:
        """The root, under "", and the `wanted` groups; by default all if the root has no field."""
        if not self._opened:
            return {}
        if wanted:
            stripped = {name.strip("/") for name in wanted}
            names = [name for name in self._groups if name in stripped]
        else:
            names = self._groups if self._groups and not _fields_of(self._opened[""]) else []
        for name in names:
            if name not in self._opened:
                self._opened[name] = self._open(name)
        return {name: self._opened[name] for name in ("", *names)}

    def _open(self, group: str | None) -> xr.Dataset:
        """Open a group such that each read masks invalid values, and checks the file's stamp."""
        if is_mitgcm(self.path):  # whose other files lie beside a link, not beside its target
            dataset = open_pickup(self.path.absolute())
        else:
            dataset = open_file(self.path.resolve(), group)
        maskable = set(list_maskable(dataset))
        for name, variable in dataset.variables.items():
            if name in dataset.indexes or variable.chunks:
                continue
            validity = Validity()
            if name in maskable:
                validity = read_validity(variable)
                check_range(validity, variable, f"{name!r} in {self.path}")
                mark_masked(variable, validity)
            read = partial(_read, variable.copy(deep=False), validity, self.stamp)
            variable.data = lazy_array(read, variable.shape, variable.dtype)
        return dataset

    @property
    def attrs(self) -> dict[Hashable, object]:
        """The global attributes."""
        return self._opened[""].attrs if self._opened else {}

    def names(self) -> frozenset[Hashable]:
        """The names of all variables, dimensions and attributes, by which a model is recognized."""
        return frozenset().union(*map(names_in, self.groups().values()))

    def contents(self) -> frozenset[Hashable]:
        """What tells this kind of file: the names of its fields, or if none, of its variables."""
        groups = self.groups().values()
        fields = [name for group in groups for name in _fields_of(group)]
        return frozenset(fields or [name for group in groups for name in group.variables])

    def close(self) -> None:
        """Close the file."""
        close_all(self._opened.values())


def _read(variable: xr.Variable, validity: Validity, stamp: Stamp, index: Index) -> Array:
    try:
        return validity.mask(variable[index].values)
    finally:  # a changed file may also be why the read failed
        stamp.check(every_chunk=False)


def _fields_of(dataset: xr.Dataset) -> list[Hashable]:
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind == "f" and variable.size > 1 and not role_of(name, variable.attrs)
    ]
