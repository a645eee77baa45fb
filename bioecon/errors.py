"""The errors for a wrong input and for a failed solve, and help in wording their messages."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

_MOST_CHOICES = 30  # that are listed for an unknown name


class BioeconError(Exception):
    """Base of every error that bioecon raises on purpose."""


class InputError(BioeconError, ValueError):
    """A file, expression or option is wrong. The message gives the place, cause and fix."""


class SolveError(BioeconError, RuntimeError):
    """The input is well formed, but no solution was found."""


def shortened(text: object, longest: int) -> str:
    """Return `text` in at most `longest` characters, ending in "..." if it had to be cut."""
    text = str(text)
    return text if len(text) <= longest else text[: longest - len("...")] + "..."


def quote(text: object, longest: int = 60) -> str:
    """Return a user's text in quotation marks, shortened and with control characters escaped."""
    return repr(shortened(text, longest))


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return the first `most` names with commas between them, and a count of any others."""
    items = [str(name) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def joined(parts: Sequence[str]) -> str:
    """Return the parts as a list in prose, like "a, b and c"."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among the `known` names of its `kind`.

    The message suggests the nearest one if any is close, and otherwise lists them.
    """
    choices = list(known)
    by_lower_case = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), by_lower_case, n=1)
    if nearest:
        hint = f"Did you mean {quote(by_lower_case[nearest[0]])}?"
    elif choices:
        hint = f"Choose from: {listing(choices, _MOST_CHOICES)}."
    else:
        hint = "There are none."
    return InputError(f"unknown {kind} {quote(name)}. {hint}")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any input error raised inside, unless it is there already.

    The error itself is raised again, so it keeps its class and attributes.
    """
    try:
        yield
    except InputError as error:
        prefix = f"{place}: "
        error.args = (prefix + str(error).removeprefix(prefix),)
        raise error from None
