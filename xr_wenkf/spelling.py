"""Advice for a name that the user has misspelled."""

import difflib
from collections.abc import Collection


def suggest(name: str, choices: Collection[str]) -> str:
    """Advice for a misspelled `name`: the nearest of `choices`, or else the list of them."""
    near = difflib.get_close_matches(name, list(choices), 1)
    return f"Did you mean {near[0]!r}?" if near else f"Known: {', '.join(choices)}."
