"""Check the TOML of a description. Every mistake is refused with the name of its key."""

import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from xr_wenkf.aliases import Keywords
from xr_wenkf.models.description import Choices
from xr_wenkf.models.formulas import Formula
from xr_wenkf.spelling import suggest

Reader = Callable[[object, str], Any]  # checks and converts a value, given its key
# Keys that TOML puts into a table if they are written below its heading.
_NO_VARIABLES = (
    "version",
    "recognize",
    "state",
    "others",
    "fixed",
    "unconstrained",
    "groups",
    "optional",
)
_ABOVE_THE_TABLES = *_NO_VARIABLES, "name", "medium", "fill", "zero_is_land", "drop", "structure"


def read_document(text: str, readers: Mapping[str, Reader], version: int) -> Keywords:
    """The checked entries of a TOML text that must be of the format `version`."""
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as problem:
        raise ValueError(f"it is not valid TOML: {problem}.") from None
    if (stated := table.pop("version", None)) is None:
        raise ValueError(f"the key version is missing. Begin with version = {version}.")
    if type(stated) is not int or stated != version:
        raise ValueError(f"version = {stated!r}, but this release reads version = {version}.")
    return dict(record(readers)(table, ""))


def _of_type(kinds: tuple[type, ...], words: str) -> Reader:
    def read(value: object, key: str) -> object:
        if type(value) not in kinds or value != value:
            raise ValueError(f"{key} = {value!r} must be {words}.")
        return value

    return read


as_text = _of_type((str,), "text in quotes")
as_switch = _of_type((bool,), "true or false")
as_number = _of_type((int, float), "a number")
_table = _of_type((dict,), "a table")


def as_count(value: object, key: str) -> int:
    """A whole number, 0 or more."""
    if type(value) is not int or value < 0:
        raise ValueError(f"{key} = {value!r} must be a whole number, 0 or more.")
    return value


def one_of(*choices: str) -> Reader:
    """One of a few words."""

    def read(value: object, key: str) -> object:
        if value not in choices:
            raise ValueError(f"{key} = {value!r} must be {' or '.join(map(repr, choices))}.")
        return value

    return read


def several(read: Reader, length: int | None = None) -> Reader:
    """A list, or a single item in place of one."""

    def read_all(value: object, key: str) -> tuple[object, ...]:
        items = value if isinstance(value, list) else [value]
        if length not in (None, len(items)):
            raise ValueError(f"{key} = {value!r} must be a list of {length}.")
        return tuple(read(item, key) for item in items)

    return read_all


def record(readers: Mapping[str, Reader], required: str | None = None) -> Reader:
    """A table with fixed keys."""

    def read(value: object, key: str) -> Keywords:
        prefix = f"{key}." if key else ""
        table = _table(value, key)
        for name in table.keys() - readers.keys():
            is_misplaced = key and name in _ABOVE_THE_TABLES and not isinstance(table[name], dict)
            hint = "It belongs above the first [table]." if is_misplaced else suggest(name, readers)
            raise ValueError(f"unknown key {prefix}{name}. {hint}")
        if required and required not in table:
            raise ValueError(f"the key {prefix}{required} is missing.")
        return {name: readers[name](item, prefix + name) for name, item in table.items()}

    return read


def by_name(read: Reader, are_patterns: bool = True) -> Reader:
    """A table whose keys are the names in the files."""

    def read_all(value: object, key: str) -> Keywords:
        table = _table(value, key)
        for name, item in table.items():
            if name in _NO_VARIABLES and not isinstance(item, dict):
                raise ValueError(f"{key}.{name} = {item!r} belongs above the first [table].")
            if are_patterns:
                as_pattern(name, f"{key}.{name}")
        return {name: read(item, f"{key}.{name}") for name, item in table.items()}

    return read_all


def as_pattern(value: object, key: str) -> str:
    """A regular expression."""
    pattern = as_text(value, key)
    try:
        re.compile(pattern)
    except re.error as problem:
        hint = " Any text is written .* and not *." if "*" in pattern else ""
        raise ValueError(f"{key}: {value!r} is no regular expression ({problem}).{hint}") from None
    return str(value)


def as_signs(value: object, key: str) -> tuple[tuple[str, ...], ...]:
    """Patterns that must all fit, or several such lists."""
    is_nested = isinstance(value, list) and any(isinstance(item, list) for item in value)
    return tuple(filter(None, several(several(as_pattern))(value if is_nested else [value], key)))


def as_formula(value: object, key: str) -> Formula:
    """A formula, or a number."""
    return Formula.parse(str(value) if type(value) in (int, float) else as_text(value, key), key)


def as_choices(value: object, key: str) -> Choices:
    """Formulas, of which the first that applies is used."""
    return tuple(several(as_formula)(value, key))
