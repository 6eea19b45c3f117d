"""Open a file with those of its groups that may hold the state, each only once."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import xarray as xr

from xr_wenkf.io.files import close_all, open_file
from xr_wenkf.io.groups import group_names
from xr_wenkf.metadata.roles import role_of
from xr_wenkf.models.library import names_in


class Source:
    """One file of a member. A `companion`, such as a text file in its folder, is only copied."""

    def __init__(self, path: Path, companion: bool = False) -> None:
        self.path = path
        self._opened = {} if companion else {"": open_file(path.resolve())}
        is_nested = not companion and not _fields_of(self._opened[""])
        self._nested = [name.strip("/") for name in group_names(path)] if is_nested else []

    def groups(self, wanted: Sequence[str] = ()) -> dict[str, xr.Dataset]:
        """The root, under "", and the `wanted` groups; by default all if the root has no field."""
        if not self._opened:
            return {}
        names = self._nested
        if wanted:
            present = names or [name.strip("/") for name in group_names(self.path)]
            names = [name for name in present if name in [own.strip("/") for own in wanted]]
        for name in names:
            if name not in self._opened:
                self._opened[name] = open_file(self.path.resolve(), name)
        return {name: self._opened[name] for name in ("", *names)}

    @property
    def attrs(self) -> dict[Hashable, object]:
        """The global attributes."""
        return self._opened[""].attrs if self._opened else {}

    def names(self) -> frozenset[Hashable]:
        """The names of all variables, dimensions and attributes, by which a model is recognized."""
        return frozenset().union(*map(names_in, self.groups().values()))

    def contents(self) -> frozenset[Hashable]:
        """The names of the fields, or without any of the variables: what kind of file this is."""
        groups = self.groups().values()
        fields = [name for group in groups for name in _fields_of(group)]
        return frozenset(fields or [name for group in groups for name in group.variables])

    def close(self) -> None:
        """Close the file."""
        close_all(self._opened.values())


def _fields_of(dataset: xr.Dataset) -> list[Hashable]:
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind == "f" and variable.size > 1 and not role_of(name, variable.attrs)
    ]
