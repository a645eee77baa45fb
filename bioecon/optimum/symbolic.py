"""The work behind the `derive` command: the steady states that SymPy can find in closed form."""

from dataclasses import dataclass

from bioecon.model.model import Model
from bioecon.optimum.conditions import ChangesWithTime, Conditions, conditions_of
from bioecon.optimum.recast.kinks import relaxed
from bioecon.optimum.steady.closed_form import ClosedForm, closed_forms, unharvested_forms


@dataclass(frozen=True)
class Symbolic:
    """A model's conditions for a steady state, and their solutions in its parameters."""

    has_kinks: bool  # whether the model has any that had to be relaxed
    is_timed: bool = False  # whether the problem changes with time, and so has no steady state
    conditions: Conditions | None = None  # None with a kink or a trend, which has no closed form
    optima: tuple[ClosedForm, ...] = ()  # the solutions of the conditions where no bound binds
    unharvested: tuple[ClosedForm, ...] = ()  # the equilibria when every control is 0
    ran_out: bool = False  # whether the search reached its limit of work


def solve_symbolically(model: Model) -> Symbolic:
    """Derive the conditions for a steady state, and solve them where that is possible."""
    model.need_payoff()
    smooth, _ = relaxed(model)
    has_kinks = smooth is not model
    try:
        conditions = conditions_of(smooth)
    except ChangesWithTime:
        return Symbolic(has_kinks, is_timed=True)
    if has_kinks:
        return Symbolic(has_kinks)
    forms = closed_forms(conditions)
    return Symbolic(
        has_kinks,
        conditions=conditions,
        optima=tuple(forms.solutions),
        unharvested=tuple(unharvested_forms(conditions)),
        ran_out=forms.ran_out,
    )
