"""A `Recast` is a model whose equations have been rewritten for a solver."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from bioecon.model.equations import Equations
from bioecon.model.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Recast(Model):
    """A model with `rewritten` equations, and the data, parameters and inputs of the `original`."""

    original: Model
    rewritten: Equations

    @classmethod
    def of(cls, original: Model, rewritten: Equations, **changes: Any) -> Any:
        """Return an instance with the fields of `original`, and any others set by `changes`."""
        inherited = {field.name: getattr(original, field.name) for field in fields(Model)}
        return cls(**(inherited | changes), original=original, rewritten=rewritten)

    @cached_property
    def equations(self) -> Equations:
        return self.rewritten

    def inputs_at(self, times: Any, needed: int | None = None) -> dict[str, Any]:
        return self.original.inputs_at(times, needed)

    def input_range(self, name: str) -> tuple[float, float]:
        return self.original.input_range(name)
