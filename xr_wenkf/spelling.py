"""Advice for a name that the user has misspelled."""

import difflib
from collections.abc import Collection


def suggest(name: str, known: Collection[str]) -> str:
    """Advice for a misspelled `name`: the nearest of `known`, or else the list of them."""
    near = difflib.get_close_matches(name, list(known), 1)
    return f"Did you mean {near[0]!r}?" if near else f"Known: {', '.join(known)}."
