"""This module holds what all of `Problem`'s methods share: the model, and types of arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bioecon.model.lists import Numbers
from bioecon.model.model import Model

Names = str | Sequence[str]  # one text, or several
Priors = Mapping[str, str | float] | None  # a distribution or a fixed value, by name
Vary = Mapping[str, Numbers] | None  # the values to try, by name


def several(names: Names) -> list[str]:
    """Return one name, or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


@dataclass(frozen=True, repr=False)
class Subject:
    """The base of the classes that each give `Problem` its methods on one subject."""

    _model: Model
