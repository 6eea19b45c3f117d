"""Text files in the encodings that people save them in."""

import math
import re
from pathlib import Path

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# Almost any bytes are valid as UTF-16 without a mark, so it needs a zero in its first character.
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
