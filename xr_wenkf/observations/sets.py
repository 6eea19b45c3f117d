"""`Observations`: a set of observed values with its own errors and options."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xr_wenkf.aliases import Duration, ErrorStd, Operator, Quality
from xr_wenkf.checks import check_number
from xr_wenkf.grids.layout import as_html, as_text
from xr_wenkf.metadata.labels import as_names

# The attributes by which a reader says what a column is.
PREDICTS = "equivalent_of"  # on a column of H(x): the name of the observed column
OWNERS = "ancillary_of"  # on a flag or an error: the columns that it applies to, unless all
SET_ASIDE = "wenkf_auxiliary"  # on an auxiliary column, which is assimilated only if asked for
HAS_DATUM = "wenkf_own_zero"  # on values with their own datum: fit an offset, as bias=True does
PRODUCT = "wenkf_product"  # of a table, and a scalar coordinate: the product that it was read as


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Observed values, their errors, and how they meet the model.

    Parameters
    ----------
    values : DataArray, Dataset or DataFrame
        Values with their positions as coordinates or columns. A table may hold one column for
        each variable, or the columns ``variable`` and ``value``.
    error_std : float, array, str or mapping, optional
        The standard deviation of the error, in the units of the values: one number, one for each
        value, the name of a column, or a mapping from the name of each variable to any of these.
        Calibration scales it, and fits one where none is given or stored.
    variable : str or mapping, optional
        The model variable that is observed, or a mapping from names in `values` to the model's.
        By default a column meets the field of its name, or else of the quantity that it measures.
    operator : callable, optional
        Maps the ensemble to the derived field that is observed, or to H(x) itself.
    predicted : DataArray, Dataset or str, optional
        Precomputed H(x), along the member dimension and those of `values`; or a Dataset of these by
        name; or the name of a variable in `values`, or of its columns NAME_1, NAME_2 and so on.
        Observations with a position and a level are localized by them. Others act everywhere.
    superobs : bool
        Average the observations in each grid cell, level and time into one.
    error_covariance : 2-D array, optional
        The full error covariance of the values, in their order.
    perturbations : DataArray, optional
        A draw of the error for each member, used in place of random ones. R is their covariance.
    perturbation_covariance : {"sample", "spectral"}
        Whether R is the sample covariance of `perturbations`, or its diagonal in the basis.
    window : str or timedelta, optional
        The width of the window centred on each time of the ensemble, such as "6h".
    match_time : bool
        False ignores the times of the observations.
    outlier_threshold : float, optional
        Reject a value whose innovation exceeds this many times its expected standard deviation.
    quality : bool or mapping
        By default the table's own flags are heeded, and a row that they reject is ``flagged``.
        ``{"flag variable": [accepted values]}`` states one flag's rule, and "any" in place of the
        list ignores that flag. False ignores all.
    bias : bool, str or list of str
        True fits an offset to the set, and takes it off. The names of columns add a slope for each
        numeric one, and an offset for each value of a text one. Sets without `bias` anchor the fit.
        By default only a product with a zero of its own, such as altimetry, has an offset.
    allow_mismatch : bool
        Use the set even if it is so far from the model that it seems to be of something else.

    Examples
    --------
    >>> import pandas as pd, xr_wenkf as wk
    >>> table = pd.DataFrame({"lat": [48.2], "lon": [16.4], "t2m": [276.1], "qc": [0]})
    >>> stations = wk.Observations(table, 0.8, variable={"t2m": "t"}, quality={"qc": [0]})
    """

    values: xr.DataArray | xr.Dataset | pd.DataFrame
    error_std: ErrorStd = None
    _: KW_ONLY
    variable: Hashable | Mapping[Hashable, Hashable] | None = None
    operator: Operator | None = None
    predicted: xr.DataArray | xr.Dataset | str | None = None
    superobs: bool = False
    error_covariance: ArrayLike | None = None
    perturbations: xr.DataArray | None = None
    perturbation_covariance: str = "sample"
    window: Duration | None = None
    match_time: bool = True
    outlier_threshold: float | None = None
    quality: Quality = True
    bias: bool | str | Sequence[str] | None = None
    allow_mismatch: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.values, xr.DataArray | xr.Dataset | pd.DataFrame):
            hint = " Read a file with open_observations." if isinstance(self.values, str) else ""
            raise TypeError(
                "Observations must be a DataArray, a Dataset or a DataFrame, not "
                f"{type(self.values).__name__}.{hint}"
            )
        errors = ("error_std", "error_covariance", "perturbations")
        if len(given := [name for name in errors if getattr(self, name) is not None]) > 1:
            raise ValueError(f"Give only one of {' and '.join(given)}.")
        check_error_std(self.error_std)
        if self.operator is not None and not callable(self.operator):
            raise TypeError(f"operator must be a function of the ensemble, not {self.operator!r}.")
        if not isinstance(self.predicted, xr.DataArray | xr.Dataset | str | None):
            raise ValueError(
                "predicted must be a DataArray with the member dimension, not "
                f"{type(self.predicted).__name__}."
            )
        if self.predicted is not None and self.operator is not None:
            raise ValueError("Give only one of operator and predicted.")
        for name in ("superobs", "allow_mismatch"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
        if self.superobs and given and given != ["error_std"]:
            raise ValueError(f"superobs needs independent errors, and cannot use {given[0]}.")
        if self.perturbation_covariance not in ("sample", "spectral"):
            raise ValueError(
                "perturbation_covariance must be 'sample' or 'spectral', not "
                f"{self.perturbation_covariance!r}."
            )
        if self.perturbation_covariance == "spectral" and self.perturbations is None:
            raise ValueError("perturbation_covariance has no effect without perturbations.")
        if self.window is not None and not self.match_time:
            raise ValueError("window has no effect with match_time=False.")
        if self.outlier_threshold is not None:
            check_number("outlier_threshold", self.outlier_threshold)
        if not isinstance(self.quality, bool | Mapping):
            raise ValueError(
                f"quality must be False or {{flag: [accepted values]}}, not {self.quality!r}."
            )
        names = self._bias_columns
        if names is not None and not all(isinstance(name, str) for name in names):
            raise ValueError(f"bias must be True, or the names of columns, not {self.bias!r}.")
        if names is not None and given and given != ["error_std"]:
            raise ValueError(f"bias needs independent errors, and cannot use {given[0]}.")
        window_seconds(self.window)

    @property
    def _bias_columns(self) -> list[str] | None:
        """The columns that the bias depends on, or None if no bias is to be fitted."""
        if self.bias is None or isinstance(self.bias, bool | np.bool_):
            return [] if self.bias else None
        return list(dict.fromkeys(as_names(self.bias)))

    @property
    def _has_errors(self) -> bool:
        errors = self.error_std, self.error_covariance, self.perturbations
        return any(error is not None for error in errors)

    @property
    def _has_matrix(self) -> bool:
        """Whether the errors are given as a covariance or as perturbations."""
        return self._has_errors and self.error_std is None

    @property
    def _is_unmapped(self) -> bool:
        """Whether no option says what is observed, so that names and attributes must tell."""
        return self.variable is None and self.operator is None and self.predicted is None

    @property
    def _has_equivalents(self) -> bool:
        """Whether H(x) may be precomputed or come from an operator, needing no grid."""
        columns = self.values.variables.values() if isinstance(self.values, xr.Dataset) else ()
        stored = any(PREDICTS in column.attrs for column in columns)
        return stored or self.predicted is not None or self.operator is not None

    def _options(self) -> dict[str, str]:
        """The options that were given, in brief."""
        given = ((field, getattr(self, field.name)) for field in fields(self)[1:])
        texts = ((field, describe(value)) for field, value in given if value is not None)
        return {field.name: text for field, text in texts if text != repr(field.default)}

    def _rows(self) -> list[tuple[str, str]]:
        values = self.values
        if isinstance(values, pd.DataFrame):
            rows = [("rows", str(len(values))), ("columns", ", ".join(map(str, values.columns)))]
        else:
            names = [values.name] if isinstance(values, xr.DataArray) else list(values.data_vars)
            rows = [
                ("values", ", ".join(map(str, names))),
                ("dimensions", ", ".join(f"{dim}: {size}" for dim, size in values.sizes.items())),
                ("coordinates", ", ".join(map(str, values.coords)) or "none"),
            ]
        return rows + list(self._options().items())

    def __repr__(self) -> str:
        return as_text("Observations", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Observations", self._rows())


Table: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame
ObservationSets: TypeAlias = Table | Observations | Sequence["ObservationSets"]


def describe(value: Any) -> str:
    """An option as short text for `history`: an array by its shape, a function by its name."""
    if isinstance(value, xr.Dataset):
        return f"<Dataset {tuple(value.sizes.values())}>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {describe(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) < 100:
        items = ", ".join(map(describe, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    if not isinstance(value, str | float | int) and np.ndim(value):
        return f"<array {np.shape(value)}>"
    return repr(np.asarray(value).item() if isinstance(value, np.number | xr.DataArray) else value)


def check_error_std(error_std: ErrorStd) -> None:
    """Refuse a scalar error that is not positive. In an array, screening rejects the entry."""
    if isinstance(error_std, Mapping):
        for error in error_std.values():
            check_error_std(error)
    elif error_std is not None and not isinstance(error_std, str) and np.ndim(error_std) == 0:
        check_number("error_std", np.asarray(error_std).item())


def window_seconds(window: Duration | None) -> float | None:
    """Convert the `window` option, such as "6h", to seconds."""
    if window is None:
        return None
    try:
        unitless = isinstance(window, int | float) or str(window).replace(".", "").isdigit()
        width = np.nan if unitless else pd.Timedelta(window).total_seconds()
    except ValueError:
        width = np.nan
    if not width > 0:
        raise ValueError(f"window must be a positive length of time, such as '6h', not {window!r}.")
    return float(width)


def as_sets(observations: ObservationSets) -> list[Observations]:
    """Convert the `observations` argument, in each accepted form, to a list of sets."""
    if isinstance(observations, list | tuple):
        return [one_set for part in observations for one_set in as_sets(part)]
    return [observations if isinstance(observations, Observations) else Observations(observations)]
