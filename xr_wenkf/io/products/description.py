"""A product's description, its TOML form, and which description fits a table."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache
from importlib import resources
from typing import NamedTuple

import xarray as xr

from xr_wenkf.aliases import Keywords
from xr_wenkf.io.text import read_named
from xr_wenkf.models import schema
from xr_wenkf.models.library import count_matched_patterns
from xr_wenkf.models.schema import Reader, as_number, as_pattern, as_switch, as_text, several

VERSION = 1
Choice = str | os.PathLike[str] | None  # the name of a shipped description, or a path


class Entry(NamedTuple):
    """What a description says of the columns that fit `pattern`."""

    table: str  # positions, observed, flags or auxiliary
    pattern: str
    keys: Keywords


@dataclass(frozen=True, eq=False)
class Product:
    """One product. docs/products.md gives the meaning of each key."""

    name: str = "a described product"
    recognize: tuple[tuple[str, ...], ...] = ()
    optional: bool = False
    refusal: str | None = None
    groups: str = ".*"
    structure: str | None = None
    drop: tuple[str, ...] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    entries: tuple[Entry, ...] = ()  # in the order of the file


NO_PRODUCT = Product("none")


def parse_product(text: str) -> Product:
    """The Product in `text`, or a ValueError that names the key at fault."""
    document = schema.read_document(text, _KEYS, VERSION)
    tables = {name: document.pop(name) for name in list(document) if name in _TABLES}
    entries = [Entry(name, *entry) for name, table in tables.items() for entry in table.items()]
    for entry in entries:
        if entry.table == "flags" and not entry.keys.keys() & _RULES.keys():
            raise ValueError(f"flags.{entry.pattern} needs one of {', '.join(_RULES)}.")
    return Product(**document, entries=tuple(entries))


@cache
def shipped() -> dict[str, Product]:
    """The shipped descriptions, by the names of their files."""
    files = sorted(
        (resources.files(__package__) / "descriptions").iterdir(), key=lambda file: file.name
    )
    return {file.name[:-5]: parse_product(file.read_text("utf-8")) for file in files}


def read_product(choice: Choice) -> Product | None:
    """A shipped description by its name, or the user's own by its path."""
    return read_named("product", choice, shipped() | {"none": NO_PRODUCT}, parse_product)


def recognize(table: xr.Dataset, given: Product | None = None) -> Product | None:
    """The shipped description that fits a table best; or the `given` one, if that fits."""
    signs = {*map(str, table.dims), ",".join(map(str, table.variables))}
    for name, variable in (*table.variables.items(), ("", xr.Variable((), 0, table.attrs))):
        signs |= {str(name), f"{name}({','.join(map(str, variable.dims))})"}
        for key, text in variable.attrs.items():
            if isinstance(text, str):
                signs.add(f"{name}:{key}={' '.join(text.split())}")
    return _find_best(frozenset(signs), (given,) if given else tuple(shipped().values()))


@lru_cache(maxsize=64)
def _find_best(signs: frozenset[str], products: tuple[Product, ...]) -> Product | None:
    counts = {product: count_matched_patterns(product.recognize, signs) for product in products}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _as_formulas(value: object, key: str) -> tuple[str, ...]:
    """Texts that are formulas once a column's name stands for {name}."""
    texts = several(lambda item, _: str(item))(value, key)
    schema.as_choices([text.replace("{name}", "name") for text in texts], key)
    return tuple(texts)


def _as_codes(value: object, key: str) -> str:
    return " ".join(several(lambda item, _: str(item))(value, key))


def _as_bit_mask(value: object, key: str) -> int:
    if max(bits := several(schema.as_count)(value, key), default=0) > 62:
        raise ValueError(
            f"{key} = {value!r} must be the numbers of bits, from 0, and not their values."
        )
    return sum(2**bit for bit in set(bits))


def _as_word(value: object, key: str) -> str:
    if not re.fullmatch(r"\w+", as_text(value, key)):
        raise ValueError(f"{key} = {value!r} must be one word.")
    return str(value)


_COLUMN: dict[str, Reader] = {
    "value": _as_formulas,
    "units": as_text,
    "default_units": as_text,
    "standard_name": _as_word,
    "fill": several(as_number),
}
_OBSERVED = _COLUMN | {
    "error": _as_formulas,
    "at_surface": as_switch,
    "own_zero": as_switch,
    "derived_from": several(as_text),
}
_RULES: dict[str, Reader] = {
    "accepted_values": _as_codes,
    "accepted_pattern": as_pattern,
    "accepted_from": as_number,
    "accepted_below": as_number,
    "rejecting_bits": _as_bit_mask,
}
_TABLES: dict[str, Mapping[str, Reader]] = {
    "positions": _COLUMN,
    "observed": _OBSERVED,
    "auxiliary": _OBSERVED,
    "flags": _RULES | {"value": _as_formulas, "of": as_pattern},
}
_KEYS: dict[str, Reader] = {
    "name": as_text,
    "recognize": schema.as_signs,
    "optional": as_switch,
    "refusal": as_text,
    "groups": as_pattern,
    "structure": schema.one_of("adjusted", "radar", "soundings"),
    "drop": several(as_pattern),
    "rename": schema.by_name(as_text),
    **{name: schema.by_name(schema.record(keys)) for name, keys in _TABLES.items()},
}
