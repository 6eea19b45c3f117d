"""Apply a file's own quality control: its flags, valid ranges and default fill values."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xr_wenkf.aliases import Attrs, Quality
from xr_wenkf.containers import RANGE_ATTRIBUTES
from xr_wenkf.grids.fields import Data
from xr_wenkf.metadata.flags import judge_meaning, speaks_of_quality
from xr_wenkf.metadata.labels import as_names
from xr_wenkf.metadata.roles import role_of_name
from xr_wenkf.metadata.validity import Validity, undo_sign
from xr_wenkf.numerics.arrays import Array
from xr_wenkf.observations.sets import OWNERS, SET_ASIDE

Columns = Mapping[Any, xr.DataArray]  # a Dataset, or the coordinates of a DataArray
ARGO_GOOD = "1", "2", "5", "8"  # good, probably good, changed, estimated
ANY = "any"  # as the accepted values of a flag that is to be ignored
_WORDS = (
    r"[a-z\d]*qc|q[fa]|dqf|q?flag(s|ged)?|qartod|validity|is_?(valid|good|bad)"
    r"|(?<!air_)(?<!water_)qual(ity)?|(quality|q[ac])(flags?|code|level|control|value)"
)
_FLAG = re.compile(rf"((?P<before>.+?)[_ ])??({_WORDS})([_ ](?P<after>.+))?")
_DESCRIBED_AS_A_FLAG = re.compile(r"(?<!air)(?<!water) (quality|quality code|flags?)$")
_AFFIRMING = {"valid", "validity", "good", "passed", "ok"}
_DENYING = {"not", "no", "non", "never", "in", "un"}
_MOST_MEANINGS = 100  # that are listed for a flag: with more, some are bound to be unknown
_PLACES = "position", "juld", "deph"  # beside the usual names of positions
# The attributes by which a product's description states a flag's rule, and which rows each accepts.
RULES: dict[str, Callable[[xr.Variable, Any], xr.Variable]] = {
    "accepted_values": lambda flag, values: _is_among(flag, str(values).split()),
    "accepted_pattern": lambda flag, pattern: as_texts(
        flag, lambda text: bool(re.fullmatch(pattern, text))
    ),
    "accepted_from": lambda flag, least: flag >= np.float32(least) * (1 - 1e-6),
    "accepted_below": lambda flag, limit: (flag >= 0) & (flag < limit),
    "rejecting_bits": lambda flag, bits: flag.notnull() & (_as_bits(flag) & bits == 0),
}


def is_flag(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable looks like a flag on observations, of their quality or of anything."""
    has_meanings = "flag_meanings" in attrs and not _has_codes(name, attrs)
    return has_meanings or _is_called_a_flag(name, attrs)


def _is_called_a_flag(name: Hashable, attrs: Attrs) -> bool:
    standard = str(attrs.get("standard_name")).endswith(("status_flag", "quality_flag"))
    named = _FLAG.fullmatch(str(name).lower())
    described = _DESCRIBED_AS_A_FLAG.search(str(attrs.get("long_name")).lower())
    return bool(standard or named or described or RULES.keys() & attrs.keys())


def _judges_quality(name: Hashable, column: xr.Variable, values: xr.DataArray) -> bool:
    """Whether a column is a quality flag, and not a classification such as land cover."""
    attrs = column.attrs
    if column.dtype.kind == "M" or SET_ASIDE in attrs:
        return False
    if _is_called_a_flag(name, attrs) or _holds_verdicts(name, column):
        return True
    if name == f"Q{values.name}":  # QT is the flag of T, but QV is a humidity beside the wind V
        return column.dtype.kind in "iuf" and not (column.fillna(0) % 1).any()
    is_linked = name in list_links(values.attrs)
    return is_flag(name, attrs) and (is_linked or speaks_of_quality(attrs["flag_meanings"]))


def _holds_verdicts(name: Hashable, column: xr.Variable) -> bool:
    """Whether a column judges its rows in plain words, as `valid` or a `status` of "bad" do."""
    if column.dtype.kind in "SUO" and str(name).lower().endswith(("status", "check", "test")):
        return "bad" in map(judge_meaning, np.unique(as_texts(column).values))
    is_a_verdict = judge_meaning(re.sub("(?i)^(is_)?(not_)?", "", str(name))) in ("good", "bad")
    return is_a_verdict and set(as_texts(column).values.flat) <= {"0", "1", ""}


def _has_codes(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable is a measurement, some of whose values are codes, such as for land."""
    is_typed = re.search("flag|mask|type", str(attrs.get("standard_name", name)).lower())
    is_measured = "standard_name" in attrs or attrs.get("units") not in ("", "1", "none")
    return {"flag_values", "units"} <= set(attrs) and is_measured and not is_typed


def list_links(attrs: Attrs) -> list[str]:
    """The names in a variable's `ancillary_variables`: its flags and errors."""
    return str(attrs.get("ancillary_variables", "")).split()


def find_flags(table: Columns, values: xr.DataArray, rule: Quality) -> list[Hashable]:
    """The names of a table's quality flags that apply to `values`, and not to another variable."""
    variables: Mapping[Hashable, Any] = getattr(table, "variables", table)
    stated = rule if isinstance(rule, Mapping) else {}
    if absent := [name for name in stated if name not in variables]:
        raise ValueError(f"quality names {absent[0]!r}, which is not among {list(variables)}.")
    linked = list_links(values.attrs)
    measured = {n: v for n, v in variables.items() if not _is_a_position(n, v.attrs)}
    linked_to_any = {name for variable in measured.values() for name in list_links(variable.attrs)}
    other_names = {str(name).lower() for name in measured} - {str(values.name).lower()}
    owners = {
        name: str(v.attrs[OWNERS]).split() for name, v in variables.items() if OWNERS in v.attrs
    }
    # Arithmetic may drop a variable's name and links. Every flag among its coordinates then counts.
    has_links = "ancillary_variables" in values.attrs or isinstance(table, xr.Dataset)
    has_links |= any(values.name in names for names in owners.values())
    flags = []
    for name, variable in variables.items():
        if name == values.name or not set(variable.dims) <= set(values.dims):
            continue
        if name not in stated and not _judges_quality(name, variable, values):
            continue
        named = _FLAG.fullmatch(str(name).lower())
        is_foreign = name in linked_to_any or bool(
            named and (named["before"] or named["after"]) in other_names
        )
        if name in owners:
            is_foreign = has_links and values.name not in owners[name]
        if name in linked or not is_foreign:
            flags.append(name)
    return flags


def read_flags(table: Columns, values: xr.DataArray, rule: Quality) -> dict[Hashable, xr.Variable]:
    """The flags that `find_flags` names, as `apply_flags` takes them."""
    return {name: table[name].variable for name in find_flags(table, values, rule)}


def _is_a_position(name: Hashable, attrs: Attrs) -> bool:
    """Whether a column is a position or a time, whose flag applies to every value in the row."""
    return bool(role_of_name(name)) or str(name).lower() in _PLACES or "axis" in attrs


def refuse_absent_flags(table: Columns, values: xr.DataArray, rule: Quality) -> None:
    """Refuse values that were selected from their table without the flags that they link to."""
    flags = [name for name in list_links(values.attrs) if is_flag(name, {})]
    if rule is True and flags and not any(name in table for name in flags):
        raise ValueError(explain_absent(values.name, flags))


def explain_absent(name: Hashable, lost: Iterable[Hashable]) -> str:
    """The message for a variable without the flags or corrections that its file has for it."""
    return (
        f"{name!r} comes without {list(lost)}, which say which of its values are good or correct "
        "them. Read its file with open_observations, or pass the whole Dataset. To use the values "
        "as they are, pass quality=False."
    )


def apply_flags(flags: Mapping[Hashable, xr.Variable], rule: Quality) -> xr.Variable | None:
    """True for each observation that the `flags` reject, by `rule` or their own metadata."""
    if not rule:
        return None
    rejected = None
    for name, variable in flags.items():
        flag = variable.to_base_variable()
        if not (isinstance(rule, Mapping) and name in rule):
            is_bad = _apply_metadata(flag, name)
        elif (accepted := as_names(rule[str(name)])) != [ANY]:
            is_bad = ~_is_among(flag, accepted)
        else:
            continue
        rejected = is_bad if rejected is None else rejected | is_bad
    return rejected


def _apply_metadata(flag: xr.Variable, name: Hashable) -> xr.Variable:
    attrs = flag.attrs
    if "argo reference table 2" in str(attrs.get("conventions")).lower():
        attrs = {"accepted_values": " ".join(ARGO_GOOD)} | attrs
    if rules := [test(flag, attrs[key]) for key, test in RULES.items() if key in attrs]:
        return ~xr.Variable.concat(rules, "rule").all("rule")
    flag = flag.compute()  # its meaning depends on which values occur
    is_bad = xr.zeros_like(flag, bool)
    meanings = _list_meanings(flag, str(name).lower())
    is_a_score = re.search("level|value|score", str(name).lower())  # whose 0 is the worst
    if [text for text, _ in meanings] == ["0"] and not is_a_score:
        return is_bad
    for meaning, applies in meanings:
        verdict = judge_meaning(meaning)
        if verdict == "bad":
            is_bad = is_bad | applies
        # A bit that is set for a good value leaves open what 0 means.
        if (verdict is None and applies.any()) or (verdict == "good" and _is_bit_field(attrs)):
            listed = ", ".join(text for text, _ in meanings[:20])
            raise ValueError(
                f"The flag {name!r} does not say for certain which of its values are good: it has "
                f"{listed}. State them with quality={{{name!r}: [GOOD, VALUES]}} (--quality "
                f"{name}=GOOD,VALUES). quality={{{name!r}: 'any'}} ignores it, and quality=False "
                "ignores all flags."
            )
    return is_bad


def _is_bit_field(attrs: Attrs) -> bool:
    return "flag_masks" in attrs and "flag_values" not in attrs


def _list_meanings(flag: xr.Variable, name: str) -> list[tuple[str, xr.Variable]]:
    """Each meaning of a flag, with a mask of its rows. An undeclared value is listed as text."""
    meanings = str(flag.attrs.get("flag_meanings", "")).split()
    codes, masks = (_numbers(flag.attrs.get(key, ())) for key in ("flag_values", "flag_masks"))
    if meanings and len(masks) == len(meanings) and flag.dtype.kind in "iuf":
        bits = [_as_bits(flag) & mask for mask in masks]
        are_set = [
            b == codes[n] if len(codes) == len(masks) else b != 0 for n, b in enumerate(bits)
        ]
        return list(zip(meanings, are_set, strict=True))
    declared = {"0": "bad", "1": "good"} if _asks_if_good(name) else {}
    if meanings and len(codes) == len(meanings):
        declared = dict(zip(map(str, codes), meanings, strict=True))
    texts = as_texts(flag, lambda text: declared.get(text, text))
    return [
        (text, texts == text) for text in np.unique(texts.values)[:_MOST_MEANINGS].tolist() if text
    ]


def _asks_if_good(name: str) -> bool:
    """Whether a flag's name says that 1 is good: true of is_valid, not of not_valid or overpass."""
    words = {word.removeprefix("is") for word in re.split(r"[\W_]", name)}
    return bool(words & _AFFIRMING) and not words & _DENYING


def _as_text(code: object) -> str:
    """A flag's value as the same text, whether it is stored as a number, text or bytes."""
    code = int(code) if isinstance(code, bool | np.bool_) else code
    text = code.decode(errors="replace") if isinstance(code, bytes) else str(code)
    return "" if pd.isna(code) else text.strip(" \0").removesuffix(".0")


def _as_bits(flag: xr.Variable) -> xr.Variable:
    return flag.fillna(0).astype(np.int64)


def _is_among(flag: xr.Variable, accepted: Iterable[object]) -> xr.Variable:
    texts = set(map(_as_text, accepted))
    if flag.dtype.kind not in "iuf":
        return as_texts(flag, texts.__contains__)
    numbers = [float(text) for text in texts if re.fullmatch(r"-?[\d.]+", text)]
    return xr.Variable(flag.dims, np.isin(flag.data, numbers))


def as_texts(variable: xr.Variable, convert: Callable[[str], object] = str) -> xr.Variable:
    """Characters, bytes or codes as plain text, or as what `convert` makes of that."""
    numbers, codes = pd.factorize(variable.values.ravel(), use_na_sentinel=False)
    texts = np.array([convert(_as_text(code)) for code in codes], type(convert("")))
    return xr.Variable(variable.dims, texts[numbers].reshape(variable.shape))


def _numbers(attribute: ArrayLike) -> Array:
    words = re.findall(r"-?\d+", attribute) if isinstance(attribute, str) else attribute
    return np.ravel(words).astype(np.int64)


def without_invalid(values: xr.DataArray) -> Data:
    """The data, with NaN where the netCDF4 library masks them, and at codes such as for land."""
    validity = Validity.of(values.attrs, values.encoding)
    data = validity.mask(values.data)
    if not ("dtype" in values.encoding and _has_codes(values.name, values.attrs)):
        return data
    codes = undo_sign(_numbers(values.attrs["flag_values"]), values.encoding)
    return np.where(np.isin(validity.pack(data), codes), np.nan, data)


def valid_values(column: xr.DataArray) -> xr.Variable:
    """A column with NaN beyond its valid range, ready for arithmetic."""
    attrs = {key: value for key, value in column.attrs.items() if key not in RANGE_ATTRIBUTES}
    mapping = {key: value for key, value in column.encoding.items() if key == "grid_mapping"}
    return xr.Variable(column.dims, without_invalid(column), mapping | attrs)
