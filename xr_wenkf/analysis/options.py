"""Check the arguments of `assimilate`, and hold them as Options."""

import secrets
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
import xarray as xr

from xr_wenkf.aliases import Bounds, ErrorStd, Names, Seed, Transforms
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.values import Calibration, Fitted, StaticOnly
from xr_wenkf.checks import check_number, check_update
from xr_wenkf.containers import as_dataset
from xr_wenkf.covariance.hybrid import Method, resolve_method, split_calibration
from xr_wenkf.grids.layout import Layout
from xr_wenkf.laws.bounds import BoundEnds, parse_bounds
from xr_wenkf.metadata.labels import as_names
from xr_wenkf.metadata.masking import mask_invalid
from xr_wenkf.numerics.statistics.anamorphosis import KINDS
from xr_wenkf.observations.sets import describe


class Arguments(TypedDict, total=False):
    """The keyword arguments of `assimilate`, for the calls that take the same."""

    error_std: ErrorStd
    method: str | Method
    update: str | None
    inflation: float | str | None
    variables: Names | None
    bounds: Bounds
    independent_dims: Names
    vertical_radius: float | None
    transforms: Transforms
    archive: xr.Dataset | xr.DataArray | None
    calibrate: bool | Fitted | None
    laws: bool
    align: bool
    recentre: xr.Dataset | xr.DataArray | None
    seed: Seed


@dataclass(frozen=True)
class Options:
    """What the user asked for: the arguments of `assimilate`, checked and parsed."""

    method: Method | None = None  # None for "auto"
    update: str | None = None
    inflation: Inflation | None = None
    variables: tuple[Hashable, ...] = ()
    named: frozenset[Hashable] = frozenset()  # the variables that some argument names
    bounds: dict[Hashable, BoundEnds] = field(default_factory=dict)
    independent_dims: tuple[Hashable, ...] = ()
    vertical_radius: float | None = None
    # For each variable: the kind, and any dimension along which its shares sum to at most one.
    transforms: dict[Hashable, tuple[str, Hashable | None]] = field(default_factory=dict)
    archive: xr.Dataset | None = None
    calibrate: bool = False
    calibration: Calibration | None = None  # given, and so not fitted
    insists_on_calibration: bool = False  # whether `calibrate=` turned it on
    laws: bool = True
    align: bool = False
    recentre: xr.Dataset | None = None
    seed: int = 0
    arguments: tuple[str, ...] = ()  # as `history` records them, without the seed

    def find_shares_dim(self, name: Hashable) -> Hashable | None:
        """The dimension along which a variable's transform keeps its sum at most one, if any."""
        return self.transforms[name][1] if name in self.transforms else None

    @property
    def is_oi(self) -> bool:
        """Whether the method is optimal interpolation."""
        return isinstance(self.method, StaticOnly)

    @property
    def fits_calibration(self) -> bool:
        """Whether calibration is on, and its values are not given."""
        return self.calibrate and self.calibration is None


@dataclass(frozen=True)
class Needs:
    """What the caller will do with a Result. None of it changes the analysis."""

    departures: bool = False  # whether the Report is to hold O-B and O-A
    influence: bool = False  # whether it is to hold trace(H K)
    increments: bool = False
    computes_at_once: bool = False  # if so, a lazy forecast may be read while the graph is built
    warns_in_tasks: bool = False  # for a lazy analysis whose Report nobody will compute


def check_options(
    layout: Layout,
    *,
    error_std: ErrorStd = None,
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
    laws: bool = True,
    align: bool = False,
    recentre: xr.Dataset | xr.DataArray | None = None,
    seed: Seed = None,
) -> Options:
    """Check the arguments of `assimilate` against the ensemble's variables, and parse them."""
    names = _check_variables(layout, variables)
    past_states = _check_state("archive", archive, layout, names)
    centre = _check_state("recentre", recentre, layout, names)
    chosen, method_calibration = split_calibration(resolve_method(method))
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
    intervals = _check_bounds(bounds, names)
    kinds = _check_transforms(transforms, names)
    is_on, calibration = _check_calibrate(calibrate, method_calibration, chosen is None or is_oi)
    keeps_laws = laws is None or bool(laws)
    return Options(
        method=chosen,
        update=check_update(update),
        inflation=None if inflation is None else Inflation.parse(inflation),
        variables=names,
        named=frozenset([*intervals, *kinds] if variables is None else names),
        bounds=intervals,
        independent_dims=tuple(dict.fromkeys(as_names(independent_dims))),
        vertical_radius=(
            None if vertical_radius is None else check_number("vertical_radius", vertical_radius)
        ),
        transforms=kinds,
        archive=past_states,
        calibrate=is_on,
        calibration=calibration,
        insists_on_calibration=calibrate is not None and is_on,
        laws=keeps_laws,
        align=bool(align),
        recentre=None if centre is None else mask_invalid(centre),
        seed=check_seed(seed),
        arguments=_describe_arguments(
            error_std=error_std,
            method=method,
            update=update,
            inflation=inflation,
            variables=variables,
            bounds=bounds,
            independent_dims=independent_dims if as_names(independent_dims) else None,
            vertical_radius=vertical_radius,
            transforms=transforms,
            archive=archive,
            calibrate=calibrate,
            laws=None if keeps_laws else False,
            align=True if align else None,
            recentre=recentre,
        ),
    )


def _describe_arguments(**arguments: object) -> tuple[str, ...]:
    """Each argument that is not None, as "name=value"."""
    given = {name: value for name, value in arguments.items() if value is not None}
    return tuple(f"{name}={describe(value)}" for name, value in given.items())


def _check_state(
    option: str, state: object, layout: Layout, names: tuple[Hashable, ...]
) -> xr.Dataset | None:
    """An option that holds model states, as a Dataset. A DataArray stands for the only variable."""
    if state is None or isinstance(state, xr.Dataset):
        return state
    if not isinstance(state, xr.DataArray):
        raise TypeError(f"{option} must be a Dataset or a DataArray, not {type(state).__name__}.")
    is_unnamed = len(names) == 1 and state.name not in layout.variables
    return as_dataset(state.rename(names[0]) if is_unnamed else state)


def takes_a_single_state(given: Mapping[str, object]) -> bool:
    """Whether the arguments of `assimilate` let a state without members be analysed."""
    is_oi = isinstance(resolve_method(given.get("method", "auto")), StaticOnly)
    return is_oi or given.get("archive") is not None


def _check_calibrate(
    calibrate: object, method_calibration: Fitted | None, by_default: bool
) -> tuple[bool, Calibration | None]:
    """Whether calibration is on, and its values if they are given and not to be fitted."""
    if isinstance(calibrate, bool | np.bool_):
        return bool(calibrate), None
    if calibrate is not None and not isinstance(calibrate, Mapping):
        raise ValueError(
            f"calibrate must be True, False, None or a fitted calibration, not {calibrate!r}."
        )
    given = method_calibration if calibrate is None else calibrate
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


def _check_bounds(bounds: Bounds, names: tuple[Hashable, ...]) -> dict[Hashable, BoundEnds]:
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
        checked[name] = parse_bounds(name, pair)
    return checked
