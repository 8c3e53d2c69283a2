"""The failures that reach a user as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the remedy."""


class RunError(RuntimeError):
    """A run could not go on. `result` holds the rounds up to the failure, where there are any."""

    result: object = None


class StartError(RunError):
    """A method can get nowhere from this starting point. Another start may serve."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    words = sorted(known)
    nearest = difflib.get_close_matches(word, words, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Use one of: {', '.join(words)}."


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 user" and "3 users"."""
    ending = "" if number == 1 else "s"
    return f"{number} {noun}{ending}"
