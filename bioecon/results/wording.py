"""Phrases that several results share."""

from collections.abc import Mapping

from bioecon.model.model import Model
from bioecon.output.terminal import number


def hidden_states(model: Model) -> list[str]:
    """The states that a reader is spared."""
    return model.equations.state_names if model.equations.is_large else []


def describe(model: Model, point: Mapping[str, float]) -> str:
    """A point in words, like `X = 1,516,129, P = 376,586`."""
    if model.equations.is_large:
        return f"abundance {number(model.abundance_at(point))}"
    return ", ".join(f"{name} = {number(point[name])}" for name in model.equations.state_names)
