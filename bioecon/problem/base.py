"""What every group of `Problem`'s methods shares: the model, and the types of some arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bioecon.model.lists import Numbers
from bioecon.model.model import Model

Names = str | Sequence[str]
Priors = Mapping[str, str | float] | None
Vary = Mapping[str, Numbers] | None


def several(names: Names) -> list[str]:
    """Return one name, or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


@dataclass(frozen=True, repr=False)
class Subject:
    """The base of the classes that each give `Problem` its methods on one subject."""

    _model: Model
