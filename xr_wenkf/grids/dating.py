"""The date of an ensemble, from its coordinates, a start and a lead time, or its description."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import Field
from xr_wenkf.grids.scope import MemberScope, choose_formula, probe_formula
from xr_wenkf.metadata.dates import dates_of, looks_like_dates
from xr_wenkf.metadata.roles import role_of
from xr_wenkf.metadata.units import conversion, is_stated
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.warning import warn

_FIRST_YEAR = 1800  # an earlier year is taken to count the years of a spin-up
_NOT_VALID = re.compile(r"ref|init|start|creat|updat|process|receiv|modif|launch|_bnds|_bounds")
_START = re.compile(
    r"(forecast_)?(init(ial(i[sz]ation)?)?|ref(erence)?|start|base)(_?(time|date))?"
)
_LEAD = re.compile(r"(forecast_)?lead(_?(times?|hours?))?|prediction_timedelta|f(orecast_)?h(ou)?r")
Variables = Mapping[Hashable, xr.Variable]


def list_times(variables: Variables) -> list[Hashable]:
    """The variables that may hold the valid time, the likeliest first."""
    names = [
        name
        for name, variable in variables.items()
        if role_of(name, variable.attrs) == "time"
        or (not _NOT_VALID.search(str(name).lower()) and looks_like_dates(variable))
    ]
    return sorted(
        names,
        key=lambda name: (
            _is_reference(variables[name]),
            name != "valid_time",
            variables[name].attrs.get("standard_name") != "time",
            role_of(name, variables[name].attrs) != "time",
            variables[name].dtype.kind in "SU",
        ),
    )


def valid_time(field: Field) -> tuple[Hashable, xr.Variable, Array] | None:
    """The name, the variable and the dates of a field's valid time."""
    dataset = field.ensemble.dataset
    variables = {
        name: variable.to_base_variable()
        for name, variable in dataset.variables.items()
        if set(variable.dims) <= set(field.extra)
        and (name in dataset.coords or variable.dtype.kind != "f" or role_of(name, variable.attrs))
    }
    lead = next((name for name in variables if _is_lead(name, variables[name])), None)
    starts = [name for name in variables if lead and _START.fullmatch(str(name).lower())]
    names = dict.fromkeys([*list_times(variables), *starts])
    is_start = {
        name: name in starts or _is_start(name, None if starts else lead, variables)
        for name in names
    }
    for name in sorted(names, key=lambda name: (is_start[name], name not in dataset.coords)):
        variable = variables[name]
        dates = dates_of(variable)
        if dates is None or pd.isna(dates.ravel()).all():
            continue
        if is_start[name] and lead is not None:
            variable = _add_lead(xr.Variable(variable.dims, dates), lead, variables[lead])
            return f"{name} + {lead}", variable, variable.values
        if variable.ndim or not is_start[name]:
            return name, variable, dates
    for name, variable in find_date(field.ensemble).items():  # which open_ensemble would have added
        return name, variable, variable.values
    return None


def _is_reference(variable: xr.Variable) -> bool:
    return variable.attrs.get("standard_name") == "forecast_reference_time"


def _is_lead(name: Hashable, variable: xr.Variable) -> bool:
    if name == "step":  # which may also count the model's steps, or give their length
        return variable.dtype.kind == "m" or str(variable.attrs.get("units")).startswith(("h", "d"))
    if "forecast_period" in (name, variable.attrs.get("standard_name")):
        return True
    return variable.dtype.kind in "miuf" and bool(_LEAD.fullmatch(str(name).lower()))


def _is_start(name: Hashable, lead: Hashable | None, variables: Variables) -> bool:
    """Whether a time is the forecast's start. A valid time changes along with the lead."""
    time = variables[name]
    if _is_reference(time) or lead is None or time.dtype.kind == "m":
        return _is_reference(time)
    if valid := [other for other in list_times(variables) if "valid" in str(other).lower()]:
        return name not in valid
    if variables[lead].ndim:
        return not set(variables[lead].dims) <= set(time.dims)
    if "standard_name" in time.attrs or _LEAD.fullmatch(str(lead).lower()):
        return "standard_name" not in time.attrs
    raise ValueError(
        f"Beside {lead!r}, {name!r} may be the forecast's start or its valid time. Give it the "
        "standard_name 'forecast_reference_time' or 'time'."
    )


def _add_lead(start: xr.Variable, name: Hashable, lead: xr.Variable) -> xr.Variable:
    spans = lead.values
    if spans.dtype.kind != "m":
        units = lead.attrs.get("units", "h" if re.search("h(ou)?r", str(name)) else None)
        if not is_stated(units):
            raise ValueError(f"The lead {name!r} has no units. State them, such as 'hours'.")
        spans = np.round(spans * conversion(units, "s", repr(name))[0]).astype("m8[s]")
    sizes = dict(start.sizes) | dict(lead.sizes)
    spans = xr.Variable(lead.dims, spans).set_dims(sizes).values
    if start.dtype == object:  # only Python's timedelta can be added to a cftime date
        spans = spans.astype("m8[us]").astype(object)
    return xr.Variable(tuple(sizes), start.set_dims(sizes).values + spans)


def find_date(ensemble: Ensemble) -> dict[Hashable, xr.Variable]:
    """The coordinate `valid_time`, or nothing if there is a date already or none can be found."""
    model = ensemble.model
    day_formula = choose_formula(model.day, ensemble)
    seconds_formula = choose_formula(model.seconds, ensemble)
    variables = ensemble.dataset.variables.values()
    if not day_formula or any(v.size == 1 and looks_like_dates(v) for v in variables):
        return {}
    scope = MemberScope(ensemble)
    day = np.unique(day_formula.evaluate(scope))
    seconds = np.unique(seconds_formula.evaluate(scope)) if seconds_formula else np.zeros(1)
    if len(day) > 1 or len(seconds) > 1:
        if ensemble.member in getattr(probe_formula(day_formula, ensemble), "dims", ()):
            raise ValueError(f"The members differ in their date: {day_formula.text} is {day}.")
        return {}  # a file of several times
    is_spin_up = 101 <= day[0] < _FIRST_YEAR * 10000
    if is_spin_up or not np.isfinite(seconds[0]) or (model.optional and not day[0] > 100):
        return {}
    midnight = pd.to_datetime(f"{day[0]:08.0f}", format="%Y%m%d", errors="coerce")
    if pd.isna(midnight):
        warn(f"{day_formula.text} is {day[0]:.0f}, which is no YYYYMMDD. The ensemble has no date.")
        return {}
    date = midnight.to_datetime64().astype("M8[s]") + np.timedelta64(round(seconds[0]), "s")
    return {"valid_time": xr.Variable((), date, {"standard_name": "time"})}
