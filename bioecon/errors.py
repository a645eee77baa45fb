"""The two ways in which a request fails, and help in wording them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class BioeconError(Exception):
    """Base of every error that bioecon raises on purpose."""


class InputError(BioeconError, ValueError):
    """A file, expression or option is wrong. The message gives the place, cause and fix."""


class SolveError(BioeconError, RuntimeError):
    """The input is well formed, but no solution was found."""


def shortened(text: object, longest: int) -> str:
    text = str(text)
    return text if len(text) <= longest else text[: longest - 3] + "..."


def quote(text: object, longest: int = 60) -> str:
    """Users' text, shortened and with control characters escaped."""
    return repr(shortened(text, longest))


def listing(names: Iterable[object], most: int = 12) -> str:
    items = [str(name) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        hint = f"Did you mean {quote(folded[close[0]])}?"
    else:
        hint = f"Choose from: {listing(known, 30)}." if known else "There are none."
    return InputError(f"unknown {kind} {quote(name)}. {hint}")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any input error raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {str(error).removeprefix(f'{place}: ')}",)
        raise error from None
