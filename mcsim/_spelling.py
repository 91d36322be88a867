"""Guessing what a misspelt name meant."""

import difflib
from collections.abc import Iterable


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """A choice with nearly the same letters, or the only one that the word abbreviates."""
    choices = list(choices)
    alike = difflib.get_close_matches(word, choices, n=1, cutoff=0.75)
    shuffled = [choice for choice in choices if sorted(choice) == sorted(word)]
    longer = [choice for choice in choices if len(word) >= 3 and choice.startswith(word)]
    found = alike or shuffled or (longer if len(longer) == 1 else [])
    return found[0] if found else None
