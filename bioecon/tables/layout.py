"""The answers to questions that a file can leave open."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bioecon.errors import InputError, unknown

Where = Mapping[str, str | float | Iterable[str | float]]
_CHOICES = {"decimal": ["point", "comma"], "missing": ["zero"], "repeated": ["sum"]}


@dataclass(frozen=True, kw_only=True)
class Layout:
    sheet: str | None = None
    stock: str | None = None
    where: Where | None = None  # a row is kept if each of these columns has one of its values
    year_column: str | None = None
    decimal: str | None = None
    missing: str | None = None  # "zero": absent years and blank catches are zero
    repeated: str | None = None  # "sum": rows of the same year are added

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown(f"`{name}` choice", str(getattr(self, name)), choices)
        if not isinstance(self.where, Mapping | None):
            raise InputError('give `where` as a mapping, like `where={"fleet": 1}`.')

    def but(self, answers: Mapping[str, Any]) -> "Layout":
        """With those of `answers` that are given."""
        for name in answers.keys() - vars(self).keys():
            raise unknown("option", name, vars(self))
        return replace(self, **{n: a for n, a in answers.items() if a is not None and a != {}})

    def without(self, answer: "Unmatched") -> "Layout":
        if answer.option != "where":
            return replace(self, **{answer.option: None})
        return replace(
            self, where={c: v for c, v in (self.where or {}).items() if c != answer.value}
        )


class Unmatched(InputError):
    """An answer that has no place in this table. It may be meant for another of the same run."""

    def __init__(self, message: object, option: str = "", value: str = "") -> None:
        super().__init__(str(message))
        self.option = option
        self.value = value
