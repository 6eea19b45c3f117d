"""Check the arguments of `assimilate`, and hold them as Options."""

import secrets
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Bounds, Names, Seed, Transforms
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.learning.learnt import CarriedEstimates, name_part
from xr_wenkf.calibration.values import Calibration, Fitted, StaticOnly
from xr_wenkf.checks import check_number, check_update
from xr_wenkf.containers import as_dataset
from xr_wenkf.covariance.hybrid import Method, local_part, resolve_method, split_calibration
from xr_wenkf.execution.pieces import Key
from xr_wenkf.grids.layout import Layout
from xr_wenkf.metadata.labels import as_names
from xr_wenkf.models.formulas import Formula
from xr_wenkf.numerics.statistics.anamorphosis import KINDS

Interval = tuple[float, float]


class ModelError(NamedTuple):
    """What an analysis in a cycle draws its additive noise from."""

    increments: Mapping[Hashable, list[xr.Variable]]  # of the mean, in earlier cycles
    scales: Mapping[Hashable, float]  # the size of each variable's noise, over the increments'
    cycle: int
    runaways: frozenset[str] = frozenset()  # fields that may gain no more spread


@dataclass(frozen=True)
class Options:
    """What the user asked for: the arguments of `assimilate`, checked. None is method "auto"."""

    method: Method | None = None
    update: str | None = None
    inflation: Inflation = field(default_factory=Inflation)
    variables: tuple[Hashable, ...] = ()
    bounds: dict[Hashable, Interval] = field(default_factory=dict)
    independent_dims: tuple[Hashable, ...] = ()
    vertical_radius: float | None = None
    seed: int = 0
    # For each variable: the kind, and any dimension along which its shares sum to at most one.
    transforms: dict[Hashable, tuple[str, Hashable | None]] = field(default_factory=dict)
    archive: xr.Dataset | None = None
    members: int = 0  # not counting the states of an archive
    influence: bool = False  # whether the Report holds trace(H K)
    departures: bool = False  # whether it holds O-B and O-A
    carried: CarriedEstimates | None = None  # from earlier cycles; None outside a cycle
    model_error: ModelError | None = None  # only where a cycle holds the spread itself
    calibrate: bool = False
    calibration: Calibration | None = None  # given, and so not fitted
    insists_on_calibration: bool = False  # whether it was asked for, so that a fallback warns
    has_inflation: bool = False  # whether the user gave one
    laws: bool = True
    align: bool = False
    named: frozenset[Hashable] = frozenset()  # the variables that the user asked to have updated
    derived: tuple[tuple[Hashable, Formula], ...] = ()  # with their formulas; set by the plan
    left: tuple[Hashable, ...] = ()  # the variables that are left alone; set by the plan
    centre: xr.Dataset | None = None  # the state that the analysis mean is moved to
    increments: bool = False  # whether they are wanted beside the analysis
    # Whether the caller computes a lazy analysis at once, so that the survey may read it first.
    computes: bool = False
    warn: bool = False  # whether the tasks of a lazy analysis warn, as no one will see its Report

    @property
    def is_oi(self) -> bool:
        """Whether the method is optimal interpolation."""
        return isinstance(self.method, StaticOnly)

    @property
    def has_fixed_inflation(self) -> bool:
        """Whether the user gave an inflation that the innovations may not change."""
        return self.has_inflation and self.inflation.variance is None

    @property
    def fits_calibration(self) -> bool:
        """Whether calibration is on, and its values are not given."""
        return self.calibrate and self.calibration is None

    def inflation_of(self, key: Key) -> Inflation:
        """The inflation that one part starts from. An adaptive one goes on from the last cycle."""
        if self.carried is None or self.inflation.variance is None:
            return self.inflation
        return self.carried.inflations.get(name_part(key), self.inflation)

    @property
    def has_open_method(self) -> bool:
        """Whether the method leaves something to be estimated from the data."""
        local = local_part(self.method)
        return self.method is None or (local is not None and local.radius is None)


def check_options(
    layout: Layout,
    *,
    method: object = "auto",
    update: str | None = None,
    inflation: object = None,
    variables: Names | None = None,
    bounds: Bounds = None,
    independent_dims: Names = (),
    vertical_radius: float | None = None,
    transforms: Transforms = None,
    archive: xr.Dataset | xr.DataArray | None = None,
    calibrate: bool | Fitted | None = None,
    laws: bool | None = True,
    align: bool | None = False,
    seed: Seed = None,
) -> Options:
    """Check the arguments of `assimilate` against the ensemble's variables, and parse them."""
    names = _check_variables(layout, variables)
    if not isinstance(archive, xr.Dataset | xr.DataArray | None):
        raise TypeError(f"archive must be a Dataset or a DataArray, not {type(archive).__name__}.")
    is_unnamed = len(names) == 1 and getattr(archive, "name", None) not in layout.variables
    if isinstance(archive, xr.DataArray) and is_unnamed:
        archive = archive.rename(names[0])
    (chosen, held), parsed = split_calibration(resolve_method(method)), Inflation.parse(inflation)
    if is_oi := isinstance(chosen, StaticOnly):
        others = {"update": update, "inflation": inflation, "vertical_radius": vertical_radius}
        _check_oi(layout, calibrate, others | {"archive": archive})
    for name, switch in ("laws", laws), ("align", align):
        if not isinstance(switch, bool | np.bool_ | None):
            raise ValueError(f"{name} must be True or False, not {switch!r}.")
    if align and as_names(independent_dims):
        raise ValueError(
            "align=True gives each member one displacement, and so cannot keep independent_dims "
            "apart. Analyse each entry on its own."
        )
    limits, spaces = _check_bounds(bounds, names), _check_transforms(transforms, names)
    is_on, calibration = _check_calibrate(calibrate, held, chosen is None or is_oi)
    if archive is not None and layout.members == 1 and parsed == Inflation():
        parsed = Inflation.parse("adaptive")  # the innovations set the size of the covariance
    return Options(
        chosen,
        check_update(update),
        parsed,
        names,
        limits,
        tuple(dict.fromkeys(as_names(independent_dims))),
        None if vertical_radius is None else check_number("vertical_radius", vertical_radius),
        check_seed(seed),
        spaces,
        None if archive is None else as_dataset(archive),
        layout.members,
        calibrate=is_on,
        calibration=calibration,
        insists_on_calibration=calibrate is not None and is_on,
        has_inflation=inflation is not None,
        laws=laws is None or bool(laws),
        align=bool(align),
        named=frozenset([*limits, *spaces] if variables is None else names),
    )


def takes_a_single_state(given: Mapping[str, object]) -> bool:
    """Whether the arguments of `assimilate` let a state without members be analysed."""
    method = given.get("method")
    return given.get("archive") is not None or (isinstance(method, str) and method == "oi")


def _check_calibrate(
    calibrate: object, held: Fitted | None, by_default: bool
) -> tuple[bool, Calibration | None]:
    """Whether calibration is on, and its values if they are given and not to be fitted."""
    if isinstance(calibrate, bool | np.bool_):
        return bool(calibrate), None
    if calibrate is not None and not isinstance(calibrate, Mapping):
        raise ValueError(
            f"calibrate must be True, False, None or a fitted calibration, not {calibrate!r}."
        )
    given = held if calibrate is None else calibrate
    return (by_default, None) if given is None else (True, Calibration.parse(given))


def _check_oi(layout: Layout, calibrate: object, others: Mapping[str, object]) -> None:
    if layout.members > 1:
        raise ValueError(
            f"method='oi' analyses a single state, but there are {layout.members} members along "
            f"{layout.member_dim!r}. Use 'auto', or select one member or their mean."
        )
    if isinstance(calibrate, bool | np.bool_) and not calibrate:
        raise ValueError("method='oi' fits its covariance, and so cannot take calibrate=False.")
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"{given[0]} has no effect with method='oi', which uses no members.")


def check_seed(seed: Seed) -> int:
    """The seed as an integer. If none is given, one is drawn, so that it can be recorded."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return secrets.randbits(32) if seed is None else check_number("seed", seed, 0, whole=True)


def _check_variables(layout: Layout, variables: Names | None) -> tuple[Hashable, ...]:
    names = [*layout.variables, *layout.refused] if variables is None else as_names(variables)
    for name in names:
        if name in layout.refused:
            raise ValueError(layout.refused[name])
        if name not in layout.variables:
            raise ValueError(
                f"{name!r} is not among the variables that can be updated: {layout.variables}."
            )
    if not names:
        raise ValueError("variables is empty, so there is nothing to update.")
    return tuple(dict.fromkeys(names))


def _check_transforms(
    transforms: Transforms, names: tuple[Hashable, ...]
) -> dict[Hashable, tuple[str, Hashable | None]]:
    if transforms is not None and not isinstance(transforms, Mapping):
        if len(names) > 1:
            raise ValueError(f"Give transforms by variable, as in {{{names[0]!r}: 'log'}}.")
        transforms = {names[0]: transforms}
    checked: dict[Hashable, tuple[str, Hashable | None]] = {}
    for name, text in (transforms or {}).items():
        kind, _, dim = str(text).partition(":")
        if name not in names:
            raise ValueError(
                f"A transform of {name!r} has no effect: only {list(names)} are updated."
            )
        if kind not in KINDS:
            raise ValueError(
                f"Unknown transform {text!r} of {name!r}. Use one of {KINDS}, with ':DIM' after it "
                "for shares that sum to at most 1 along a dimension."
            )
        checked[name] = kind, dim or None
    return checked


def _check_bounds(bounds: Bounds, names: tuple[Hashable, ...]) -> dict[Hashable, Interval]:
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        if len(names) > 1:
            raise ValueError(f"Give bounds by variable, as in {{{names[0]!r}: (0, None)}}.")
        bounds = {names[0]: bounds}
    checked = {}
    for name, pair in bounds.items():
        if name not in names:
            raise ValueError(f"Bounds on {name!r} have no effect: only {list(names)} are updated.")
        try:
            ends = zip(pair, (-np.inf, np.inf), strict=True)
            low, high = (float(default if bound is None else bound) for bound, default in ends)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise ValueError(f"The bounds of {name!r} must be (lower, upper), not {pair!r}.")
        checked[name] = low, high
    return checked
