"""Find the columns of a product that are no observations: corrections, climatologies and copies."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import xarray as xr

from xr_wenkf.aliases import Attrs
from xr_wenkf.observations.channels import names_a_channel
from xr_wenkf.observations.quality import without_invalid
from xr_wenkf.observations.quantities.column import DERIVED_FROM
from xr_wenkf.observations.quantities.counterparts import Cost, Counterpart
from xr_wenkf.observations.sets import SET_ASIDE
from xr_wenkf.warning import warn

CORRECTION, CLIMATOLOGY, MODELLED = "a correction", "a climatology", "a model's value"
# Each is searched for in the name, with spaces for "_", and in the long name.
_NOT_MEASURED = {
    CLIMATOLOGY: r"\bclim(o|atolog\w+)?\b|^mdt$|^mean (dynamic topography|sea surface$)|^mss$",
    CORRECTION: r"\b(corr|correction|bias)$",
    MODELLED: r"\b(background|first guess|a ?priori)\b|^(model(l?ed)?|hofx)\b|\bmodel$",
}
_DONE_TO_IT = re.compile(r"\b(with|after|minus|less|from)\b")  # as in "SST after bias correction"
_RAW = re.compile(r"(^|[_ ])(raw|un(filtered|corrected|adjusted|smoothed|calibrated))($|[_ ])")
_REFINED = re.compile(r"(^|[_ ])(adjusted|corr(ected)?|calibrated)($|[_ ])")


class _Rank(NamedTuple):
    """Sorts the columns that observe one variable, with the best first."""

    mismatch: tuple[bool, bool]  # whether its standard name, and its name, are not the model's
    cost: Cost
    is_raw: bool
    is_unadjusted: bool


def name_auxiliary(name: Hashable, attrs: Attrs) -> str | None:
    """What a column is, such as "a correction", if its metadata say that it is no measurement."""
    standard, kind = str(attrs.get("standard_name", "")), attrs.get("coverage_content_type")
    if SET_ASIDE in attrs or kind == "auxiliaryInformation":
        return "auxiliary"
    if standard.endswith("correction") or names_a_channel(name, attrs):
        return CORRECTION if standard.endswith("correction") else "a channel"
    texts = str(name).lower().replace("_", " "), str(attrs.get("long_name", "")).lower().strip()
    for words, pattern in _NOT_MEASURED.items():
        matches = any(re.search(pattern, text) and not _DONE_TO_IT.search(text) for text in texts)
        if matches and not (words == CORRECTION and standard):  # sst_corr may be the corrected SST
            return words
    if re.search(r"(within|over) years", str(attrs.get("cell_methods"))):
        return CLIMATOLOGY
    return MODELLED if kind == "modelResult" else None


def drop_copies(
    table: xr.Dataset,
    matched: Mapping[Hashable, Counterpart | None],
    model: xr.Dataset,
    named: Collection[Hashable],
) -> tuple[xr.Dataset, dict[Hashable, Hashable]]:
    """Let each measurement count once. Columns that the user has `named` are no copies.

    Returns the table, with NaN where a better column has the same row, and the columns that are
    copies throughout, each with the one that is used in its place.
    """
    copies = _choose_forms(table, matched, named)
    counterparts = {name: match for name, match in matched.items() if match and name not in copies}
    ranks = {name: _rank(table, name, match, model) for name, match in counterparts.items()}
    kept: list[Hashable] = []
    for name in sorted(counterparts, key=lambda name: (ranks[name], len(str(name)), str(name))):
        for other in kept:
            if counterparts[other].variable != counterparts[name].variable:
                continue
            shares_rows = name not in named and _share_positions(table[name], table[other])
            if ranks[other].mismatch < ranks[name].mismatch or (shares_rows and ranks[name].is_raw):
                copies[name] = other
            elif shares_rows:
                table = _mask_repeats(table, name, other, ranks[name] == ranks[other])
                if not table[name].chunks and not table[name].count():
                    copies[name] = other
        if name not in copies:
            kept.append(name)
    return table, copies


def _choose_forms(
    table: xr.Dataset, matched: Mapping[Hashable, Counterpart | None], named: Collection[Hashable]
) -> dict[Hashable, Hashable]:
    """Choose between a computed column and its sources, by which matches the model best.

    Maps each column that is dropped to the one that is kept in its place.
    """
    counterparts = {name: match for name, match in matched.items() if match}
    copies: dict[Hashable, Hashable] = {}
    for name in matched:
        sources = [n for n in str(table[name].attrs.get(DERIVED_FROM)).split() if n in matched]
        forms = {n: counterparts[n] for n in (*sources, name) if n in counterparts}
        are_stored = (n == form.variable and not form.operator for n, form in forms.items())
        are_both_modelled = len(forms) > 1 and all(are_stored)
        if sources and forms and not are_both_modelled:
            best = min(forms, key=lambda n: (forms[n].is_optional, forms[n].cost))
            best = name if name in named and name in forms else best
            copies = dict.fromkeys(sources if best == name else [name], best) | copies
    return copies


def _rank(table: xr.Dataset, name: Hashable, counterpart: Counterpart, model: xr.Dataset) -> _Rank:
    model_attrs = {} if counterpart.operator else model.variables[counterpart.variable].attrs
    text = str(name).lower()
    has_standard_name = model_attrs.get("standard_name", "") == table[name].attrs.get(
        "standard_name"
    )
    mismatch = not has_standard_name, text != str(counterpart.variable).lower()
    return _Rank(
        mismatch=mismatch,
        cost=counterpart.cost,
        is_raw=bool(_RAW.search(text)),
        is_unadjusted=not _REFINED.search(text),
    )


def _share_positions(one: xr.DataArray, other: xr.DataArray) -> bool:
    coords = [{*str(column.encoding.get("coordinates", "")).split()} for column in (one, other)]
    return set(one.dims) == set(other.dims) and not (all(coords) and coords[0] != coords[1])


def _mask_repeats(table: xr.Dataset, name: Hashable, better: Hashable, is_tie: bool) -> xr.Dataset:
    """Mask a column with NaN where a `better` one has a value. A tie gives a warning."""
    values, other = (xr.Variable(table[n].dims, without_invalid(table[n])) for n in (name, better))
    if not (values.chunks or other.chunks or (values.notnull() & other.notnull()).any()):
        return table
    if is_tie:
        warn(
            f"{name!r} and {better!r} measure the same, so only {better!r} is used where both have "
            "a value. To choose, or to use both, name them with variable= or --variable."
        )
    rest = values.where(other.isnull())
    return table.assign({name: (rest.dims, rest.data, table[name].attrs)})
