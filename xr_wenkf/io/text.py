"""Text files in the encodings that people save them in."""

import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import charset_normalizer

from xr_wenkf.spelling import suggest

T = TypeVar("T")
_LARGEST_DESCRIPTION = 2**20
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# Almost any bytes are valid as UTF-16 without a BOM, so its first character must hold a zero byte.
_WIDE_ENCODINGS = ["utf_32", "utf_16_le", "utf_16_be"]


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, with plain newlines. By default it is in Unicode, or else in Windows-1252."""
    data = path.read_bytes()
    try:
        text = data.decode(encoding) if encoding else _decode(data)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r} for {path}.") from None
    except UnicodeError:
        text = None
    if text is None or "\x00" in text:
        raise ValueError(
            f"Cannot read {path}: it is not {encoding or 'Unicode or Windows-1252'} text. "
            "Save it as UTF-8, or for a table give the option encoding."
        )
    return re.sub(r"\r\r?\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def read_named(
    option: str, choice: object, shipped: Mapping[str, T], parse: Callable[[str], T]
) -> T | None:
    """The description that an `option` chooses: a `shipped` one by its name, or a file."""
    if choice is None:
        return None
    if isinstance(choice, str) and (name := re.sub("[-_ ]", "", choice.lower())) in shipped:
        return shipped[name]
    if not (path := Path(str(choice)).expanduser()).is_file():
        hint = "" if path.suffix else f" {suggest(str(choice).lower(), shipped)}"
        raise FileNotFoundError(
            f"{option}={str(choice)!r} is no file and no shipped {option}.{hint}"
        )
    try:
        if path.stat().st_size > _LARGEST_DESCRIPTION:
            raise ValueError("it is larger than 1 MB, and so is no description.")
        return parse(read_text(path))
    except ValueError as problem:
        raise ValueError(f"{path}: {problem}") from None


def _decode(data: bytes) -> str | None:
    # The library's scores are made for prose: they would reject numbers, and can rank UTF-8 second.
    matches = charset_normalizer.from_bytes(
        data,
        cp_isolation=_WIDE_ENCODINGS if b"\x00" in data[:2] else _ENCODINGS,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    best = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    return None if best is None else str(best)
