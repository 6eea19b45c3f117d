"""Find the column of a table that holds the errors of an observed one."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import xarray as xr

from xr_wenkf.aliases import Attrs, Error, ErrorStd
from xr_wenkf.observations.quality import Columns, list_links
from xr_wenkf.observations.quantities.column import OPTIONAL
from xr_wenkf.observations.sets import check_error_std

_ERROR = r"(obs_)?(error_std|standard_error|std_error|stderr|error|err|std|sigma|uncertainty)"


def is_error(name: Hashable, attrs: Attrs, fields: Collection[Hashable] = ()) -> bool:
    """Whether a column holds errors, and is not named for one of the model's `fields`."""
    named = name not in fields and re.fullmatch(rf"(.+[_ ])?{_ERROR}", str(name).lower())
    return bool(named) or str(attrs.get("standard_name", "")).endswith("standard_error")


def find_error(
    given: ErrorStd, table: Columns, values: xr.DataArray, names: Sequence[Hashable]
) -> Error | None:
    """The error given for `values` under one of their `names`, or else the one in their table."""
    if isinstance(given, Mapping):
        by_name: dict[Hashable, Error] = dict(given.items())
        given = next((by_name[name] for name in names if name in by_name), None)
    if isinstance(given, str):
        if given not in table:
            raise ValueError(f"error_std={given!r} is not among the columns {list(table)}.")
        given = table[given]
    elif given is None:
        given = linked_error(table, values)
        if given is None and OPTIONAL in values.attrs:  # a component has the error of its speed
            given = linked_error(table, table[names[-1]])
    check_error_std(given)
    return given


def linked_error(table: Columns, values: xr.DataArray) -> xr.DataArray | None:
    """The column of errors that CF attributes or its name link to `values`."""
    variables = getattr(table, "variables", table)
    standard = {name: str(v.attrs.get("standard_name", "")) for name, v in variables.items()}
    linked = list_links(values.attrs)
    prefix = re.escape(str(values.name).lower())
    standard_error = f"{values.attrs.get('standard_name')} standard_error"
    choices = (
        [name for name in linked if standard.get(name, "").endswith("standard_error")],
        [name for name in standard if standard[name] == standard_error],
        [name for name in standard if re.fullmatch(rf"{prefix}[_ ]{_ERROR}", str(name).lower())],
        [name for name in linked if name in standard and is_error(name, {})],
        [name for name in standard if re.fullmatch(_ERROR, str(name).lower()) and name != "sigma"],
    )
    names = next(filter(None, choices), [])
    names = [name for name in names if str(name).startswith("total_")] or names
    if len(names) > 1:
        raise ValueError(f"Each of {names} could be the error of {values.name!r}. Set error_std.")
    if not names:
        return None
    error = table[names[0]]
    is_empty = not error.chunks and error.isnull().all()
    return None if is_empty else error
