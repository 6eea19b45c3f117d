"""Observation operators from a model's description, such as air temperature from WRF's T."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Operator
from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import MemberScope, choose_formula
from xr_wenkf.metadata.units import are_convertible, is_stated
from xr_wenkf.models.description import look_up
from xr_wenkf.models.formulas import Formula
from xr_wenkf.observations.quantities.stacks import LevelStack


@dataclass(frozen=True)
class _Operator:
    """An observation operator that evaluates a formula. Equal ones are run only once."""

    formula: Formula
    units: str | None

    def __call__(self, state: xr.Dataset) -> xr.DataArray:
        values = self.formula.evaluate(MemberScope(Ensemble(state)))
        inputs = [state.variables[name] for name in self.formula.names if name in state.variables]
        like = max(inputs, key=lambda variable: variable.ndim)
        values = values.transpose(*like.dims, ..., missing_dims="ignore")
        values = values.astype(np.promote_types(like.dtype, np.float32))
        attrs = {} if self.units is None else {"units": self.units}
        coords = {
            n: coord for n, coord in state.coords.items() if set(coord.dims) <= set(values.dims)
        }
        return xr.DataArray(values.data, coords, values.dims, attrs=attrs)


def list_inputs(operator: object) -> tuple[Hashable, ...]:
    """The names that an operator reads, if it is a Stack or one of a description's."""
    if isinstance(operator, LevelStack):
        return operator.names
    return operator.formula.names if isinstance(operator, _Operator) else ()


def described_quantities(
    ensemble: Ensemble,
) -> Iterator[tuple[str, str, Operator | None, str]]:
    """Each entry of the description's `[observed]` that applies to an ensemble.

    Yields its standard name, its variable or the first one that it is computed from, the operator
    that computes it (None if it is stored), and the text of its formula.
    """
    model, variables = ensemble.model, ensemble.dataset.variables
    for quantity, choices in model.observed.items():
        formula = choose_formula(choices, ensemble)
        if formula and formula.named in variables:
            units = variables[formula.named].attrs.get("units")
            wanted = look_up(quantity, model.units)
            if are_convertible(units, wanted) or not (is_stated(units) and wanted):
                yield quantity, str(formula.named), None, ""
        elif formula and (stored := [name for name in formula.names if name in variables]):
            operator = _Operator(formula, look_up(quantity, model.units))
            yield quantity, stored[0], operator, formula.text
