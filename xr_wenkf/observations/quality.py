"""Apply a file's own quality control: its flags, valid ranges and default fill values."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_wenkf.aliases import Attrs, Quality
from xr_wenkf.grids.fields import Data
from xr_wenkf.kernels.arrays import Array
from xr_wenkf.metadata.labels import as_names
from xr_wenkf.metadata.validity import Validity, undo_sign
from xr_wenkf.warning import warn

# A reader states a product's rule with one of these attributes on the flag variable.
ACCEPTED, BELOW = "accepted_values", "accepted_below"
Columns = Mapping[Any, xr.DataArray]  # a Dataset, or the coordinates of a DataArray
ARGO_ACCEPTED = "1 2 5 8"  # good, probably good, changed, estimated
_FLAG = r"(qc|qf|flags?|quality(_level|_flag|_control)?|qc_?flag|qartod\w*)"
_BAD = re.compile(
    r"bad|fail|suspect|missing|reject|worst|low_quality|poor|no_(input_)?data|invalid|gross|doubt"
    r"|erroneous|questionable|out_of_range|outside|spike|unusable|do_not_use|unreliable"
)
_GOOD = re.compile(r"good|pass|\bok\b|best|accept|\bvalid|nominal|correct")


def is_flag(name: Hashable, attrs: Attrs) -> bool:
    """Whether a variable looks like a flag on observations."""
    stated = {ACCEPTED, BELOW} & set(attrs) or ("flag_meanings" in attrs and not _has_codes(attrs))
    standard = str(attrs.get("standard_name")).endswith(("status_flag", "quality_flag"))
    return bool(
        stated or standard or re.fullmatch(rf"(.+[_ ])?{_FLAG}|{_FLAG}_.+", str(name).lower())
    )


def _has_codes(attrs: Attrs) -> bool:
    """Whether a variable is a measurement, some of whose values are codes, such as for land."""
    is_measured = not re.search(r"flag|mask|type|^None$", str(attrs.get("standard_name")))
    return is_measured and {"flag_values", "units"} <= set(attrs)


def find_flags(table: Columns, values: xr.DataArray, rule: Quality) -> list[Hashable]:
    """The names of a table's flags that apply to `values`, and not to another variable."""
    variables = getattr(table, "variables", table)
    if isinstance(rule, Mapping) and (absent := [name for name in rule if name not in variables]):
        raise ValueError(f"quality names {absent[0]!r}, which is not among {list(variables)}.")
    linked = str(values.attrs.get("ancillary_variables", "")).split()
    links = (str(v.attrs.get("ancillary_variables", "")) for v in variables.values())
    others = " ".join(links).split()
    names = {str(name).lower() for name in variables} - {str(values.name).lower()}
    found = []
    for name, variable in variables.items():
        named = isinstance(rule, Mapping) and name in rule
        if name == values.name or not (named or is_flag(name, variable.attrs)):
            continue
        owner = re.sub(rf"[_ ]{_FLAG}$|^{_FLAG}_", "", str(name).lower())
        position = owner in ("position", "time", "juld", "pres", "pressure", "depth", "deph")
        foreign = name in others or (owner in names - {str(name).lower()} and not position)
        if (name in linked or not foreign) and set(variable.dims) <= set(values.dims):
            found.append(name)
    return found


def warn_of_absent_flags(table: Columns, values: xr.DataArray, rule: Quality) -> None:
    """Warn if values were taken out of their table, and left their flags behind."""
    linked = str(values.attrs.get("ancillary_variables", "")).split() if rule is True else []
    flags = [name for name in linked if is_flag(name, {}) or name.endswith(("DD", "QC", "QC0"))]
    if flags and not any(name in table for name in flags):
        warn(
            f"{values.name!r} comes without its flags {flags}, so bad values may be used. Pass its "
            "whole Dataset, with variable= to choose the column, or pass quality=False."
        )


def apply_flags(values: xr.DataArray, flags: list[Hashable], rule: Quality) -> xr.Variable | None:
    """True for each observation that the `flags` reject, by `rule` or their own metadata."""
    rejected = None
    for name in flags if rule else ():
        flag = values.coords[name].variable.to_base_variable()
        if isinstance(rule, Mapping):
            bad = ~_is_among(flag, as_names(rule[str(name)])) if name in rule else None
        else:
            bad = _apply_own_rule(flag, name, values.name)
        if bad is not None:
            rejected = bad if rejected is None else rejected | bad
    return rejected


def _is_among(flag: xr.Variable, accepted: Iterable[object]) -> xr.Variable:
    """True where a flag equals an accepted value, whether stored as number, text or bytes."""

    def code(item: object) -> str:
        text = (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()
        return text.removesuffix(".0")

    codes = {code(item) for item in accepted}
    if flag.dtype.kind in "iufb":
        numbers = [float(text) for text in codes if re.fullmatch(r"-?[\d.]+", text)]
        return xr.Variable(flag.dims, np.isin(flag.data, numbers))
    return xr.Variable(flag.dims, np.vectorize(lambda x: code(x) in codes, [bool])(flag.values))


def _apply_own_rule(flag: xr.Variable, name: Hashable, subject: Hashable) -> xr.Variable | None:
    attrs = flag.attrs
    if ACCEPTED in attrs or "argo reference table 2" in str(attrs.get("conventions")).lower():
        return ~_is_among(flag, str(attrs.get(ACCEPTED, ARGO_ACCEPTED)).split())
    if BELOW in attrs:
        return ~((flag >= 0) & (flag < attrs[BELOW]))
    words = str(attrs.get("flag_meanings", "")).lower().split()
    # A step of the processing, such as "invalid_ice_mask_applied", is no verdict on the value.
    meanings = ["step" if word.endswith("_applied") else word for word in words]
    bad = np.array([bool(_BAD.search(meaning)) for meaning in meanings], bool)
    codes, masks = (_numbers(attrs.get(key, ())) for key in ("flag_values", "flag_masks"))
    if bad.any() and len(masks) == len(bad):
        bits = flag.fillna(0).astype(np.int64)
        wanted = codes[bad] if len(codes) == len(bad) else [None] * bad.sum()
        sets = zip(masks[bad], wanted, strict=True)
        hits = [(bits & m) != 0 if code is None else (bits & m) == code for m, code in sets]
        return xr.Variable.concat(hits, "bit").any("bit")
    if bad.any() and len(codes) == len(bad):
        return _is_among(flag, codes[bad])
    understood = meanings and not bad.any() and not _GOOD.search(" ".join(meanings))
    if not understood and (flag.chunks or len(np.unique(flag.values.astype(str))) > 1):
        warn(
            f"The flag {name!r} of {subject!r} does not say which of its values are good, so it is "
            f"not heeded. Pass quality={{{name!r}: [accepted values]}} (--quality {name}=0,1), or "
            "quality=False."
        )
    return None


def _numbers(attribute: ArrayLike) -> Array:
    words = re.findall(r"-?\d+", attribute) if isinstance(attribute, str) else attribute
    return np.ravel(words).astype(np.int64)


def without_invalid(values: xr.DataArray) -> Data:
    """The data, with NaN where the netCDF4 library masks them, and at codes such as for land."""
    validity = Validity.of(values.attrs, values.encoding)
    data = validity.mask(values.data)
    if not (validity.is_whole and _has_codes(values.attrs)):
        return data
    codes = undo_sign(_numbers(values.attrs["flag_values"]), values.encoding)
    return np.where(np.isin(validity.pack(data), codes), np.nan, data)
