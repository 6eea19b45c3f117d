"""What the names in a description's formulas stand for in an ensemble."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.fields import declared_fills
from xr_wenkf.grids.levels import levels_along
from xr_wenkf.grids.planes import is_missing
from xr_wenkf.grids.sentinels import is_customary_fill
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.metadata.units import conversion
from xr_wenkf.models.description import look_up
from xr_wenkf.models.formulas import Formula, InapplicableError
from xr_wenkf.numerics.arrays import Array

_SMALL = 2**14  # the most values of a variable that are read to test a formula's `only_if`


@dataclass(frozen=True)
class MemberScope:
    """A formula's scope in which a name is all members in float64, with NaN for fill values."""

    ensemble: Ensemble
    others: Mapping[Hashable, xr.Variable] | None = None  # in place of the ensemble's variables

    @property
    def variables(self) -> Mapping[Hashable, xr.Variable]:
        """The variables of the ensemble, by name."""
        return self.others or self.ensemble.dataset.variables

    def has(self, name: str) -> bool:
        """Whether there is a numeric variable or global attribute of this name."""
        if name in self.variables:
            return self.variables[name].dtype.kind in "biuf"
        return isinstance(self.ensemble.dataset.attrs.get(name), Real)

    def value(self, name: str) -> xr.Variable:
        """The values of a variable or an attribute."""
        if name not in self.variables:
            return xr.Variable((), float(self.ensemble.dataset.attrs[name]))
        return self._read(name)

    def _read(self, name: str) -> xr.Variable:
        variable = self.variables[name]
        return mask_fills(variable, (*declared_fills(variable), *self.ensemble.model.fill))

    def mean(self, name: Hashable, units: str | None = None) -> xr.Variable:
        """The ensemble mean of a variable, in `units`."""
        values = self.variables[name].to_base_variable()
        member = self.ensemble.member
        factor = conversion(values.attrs.get("units"), units, repr(name))[0]
        if member in values.dims:
            values = values.mean([member], skipna=False, dtype=float)
        return values.astype(float) * factor

    def vertical(self, values: xr.Variable) -> Hashable | None:
        """The dimension along which `values` have levels."""
        return next((d for d in values.dims if self.ensemble.role_of_dim(d) in VERTICAL), None)

    def vertical_dim(self, name: Hashable) -> Hashable | None:
        """The dimension along which a variable has levels."""
        return self.vertical(self.variables[name])

    def from_surface(self, dim: Hashable) -> slice:
        """A slice that orders the levels along `dim` from the surface outward."""
        if dim not in self.ensemble.dataset.dims:
            return slice(None)
        levels = levels_along(self.ensemble, dim)
        return slice(None, None, -1 if levels[0] > levels[-1] else 1)


def mask_fills(variable: xr.Variable, fills: tuple[float, ...]) -> xr.Variable:
    """The values in float64, with NaN for the `fills`, and for customary ones such as -9999."""
    data = variable.to_base_variable().data
    if variable.dtype.kind != "f":
        return xr.Variable(variable.dims, data.astype(float))
    masked = data.map_blocks(_mask, fills, dtype=float) if variable.chunks else _mask(data, fills)
    return xr.Variable(variable.dims, masked)


def _mask(values: Array, fills: tuple[float, ...]) -> Array:
    gaps = np.array(is_missing(values, fills))
    is_far = (values <= -999) | (values > 9e9)  # 9999 may well be a height or a pressure
    gaps[is_far] |= is_customary_fill(values[is_far])
    return np.where(gaps, np.nan, values).astype(float)


class MeanScope(MemberScope):
    """A scope in which a name is the ensemble mean, in the units that the description gives."""

    def _read(self, name: str) -> xr.Variable:
        return self.mean(name, look_up(name, self.ensemble.model.units))


class _OneColumn(MemberScope):
    """A cheap scope to find a formula's dimensions: a name is one column, or ones if it is lazy."""

    def _read(self, name: str) -> xr.Variable:
        variable = self.variables[name]
        role_of_dim = self.ensemble.role_of_dim
        cut = {dim: slice(1) for dim in variable.dims if role_of_dim(dim) not in VERTICAL}
        column = variable.to_base_variable().isel(cut)
        if not variable.chunks:
            return xr.Variable(column.dims, column.data.astype(float))
        return xr.Variable(column.dims, np.ones(column.shape))


def probe_formula(formula: Formula, ensemble: Ensemble) -> xr.Variable | None:
    """An array with the dimensions of a formula's result; None if it does not apply here."""
    scope = MemberScope(ensemble)
    variables = ensemble.dataset.variables
    if not all(map(scope.has, formula.names)):
        return None
    sizes = (variables[name].size for name in formula.names if name in variables)
    if "only_if" not in formula.text or max(sizes, default=0) > _SMALL:  # a condition needs values
        scope = _OneColumn(ensemble)
    try:
        return formula.evaluate(scope)
    except InapplicableError:
        return None


def choose_formula(choices: Iterable[Formula], ensemble: Ensemble) -> Formula | None:
    """The first of several formulas that applies to an ensemble."""
    applicable = (formula for formula in choices if probe_formula(formula, ensemble) is not None)
    return next(applicable, None)


def compute_change(
    formula: Formula, forecast: Ensemble, analysis: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """A formula's value for the analysis minus that for the forecast; 0 where not finite."""
    change = formula.evaluate(MemberScope(forecast, analysis)) - formula.evaluate(
        MemberScope(forecast)
    )
    return change.where(np.isfinite(change), 0)


def follow_formula(
    name: Hashable, formula: Formula, forecast: Ensemble, analysis: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """A derived variable after an analysis: its stored values plus the change of its formula.

    Where the forecast equals its formula to within rounding, the formula's new value is taken.
    """
    stored = forecast.dataset.variables[name].to_base_variable()
    old = formula.evaluate(MemberScope(forecast))
    new = formula.evaluate(MemberScope(forecast, analysis))
    check_dims(forecast, name, new, formula)
    is_exact = abs(stored - old) <= 4 * np.finfo(stored.dtype).eps * abs(old)
    is_present = MemberScope(forecast).value(str(name)).notnull()
    has_moved = is_present & np.isfinite(new - old) & (new != old)
    return xr.where(has_moved, xr.where(is_exact, new, stored + (new - old)), stored)


def check_dims(forecast: Ensemble, name: Hashable, values: xr.Variable, formula: Formula) -> None:
    """Refuse a formula for a variable, if its `values` have a dimension that the variable lacks."""
    dims = forecast.dataset.variables[name].dims
    if strays := [dim for dim in values.dims if dim not in (*dims, forecast.member)]:
        raise ValueError(
            f"{formula.key} = {formula.text!r} has the dimension {strays[0]!r}, which "
            f"{name!r} lacks."
        )
