"""These commands find the optimum."""

import re
from typing import Annotated

from bioecon import defaults
from bioecon.cli import options as shared
from bioecon.cli.options import Problem, Result, option, pairs
from bioecon.cli.running import NOTHING_TO_DRAW, command
from bioecon.cli.steps import (
    catches,
    note_unused_catches,
    payoff,
    shown,
    start,
)

# This matches final stocks that are pinned to numbers, like X=2e6,P=1000, and not limits like X>=1.
_PINNED_STOCKS = r"[\w\s\[\]]+=[-+\d\s.eE]+(,[\w\s\[\]]+=[-+\d\s.eE]+)*"


@command(payoff, shown)
def steady(
    problem: Problem,
    initial: shared.Initial = None,
    discount: shared.Rates = None,
    vary: shared.Vary = None,
    elasticities: Annotated[
        bool,
        option("--elasticities", None, "Add each parameter's effect, as --table elasticities."),
    ] = False,
    starts: shared.Starts = None,
) -> Result:
    """Every steady state, and whether it is optimal."""
    if initial:
        problem = problem.with_initial(**pairs(initial, "--initial"))
    return problem.steady_state(
        discount, vary=pairs(vary, "--vary"), elasticities=elasticities, starts=starts
    )


@command(payoff, catches, start, note_unused_catches, shown)
def optimize(
    problem: Problem,
    discount: shared.Rates = None,
    horizon: Annotated[
        str | None,
        option("--horizon", "N|inf", f"Years. Default: the problem's, or {defaults.HORIZON}."),
    ] = None,
    terminal: Annotated[
        str, option("--terminal", "free|steady|X=1,P>=2", "Where the path must end. Default: free.")
    ] = "free",
    constraint: shared.Constraints = None,
    vary: shared.Vary = None,
    step: shared.Step = None,
    starts: shared.Starts = None,
) -> Result:
    """The path of greatest present value."""
    is_pinned = re.fullmatch(_PINNED_STOCKS, terminal)
    end = pairs(terminal.split(","), "--terminal") if is_pinned else terminal
    return problem.optimize(
        discount,
        horizon=horizon,
        terminal=end,
        constraints=constraint or (),
        vary=pairs(vary, "--vary"),
        step=step,
        starts=starts,
    )


@command(payoff, start)
def compare(
    problem: Problem, discount: shared.Rates = None, starts: shared.Starts = None
) -> Result:
    """The analytic optimum beside the numeric one."""
    return problem.compare(discount, starts=starts)


@command(payoff, without=NOTHING_TO_DRAW)
def derive(
    problem: Problem, latex: Annotated[bool, option("--latex", None, "Write LaTeX.")] = False
) -> Result:
    """The Lagrangian, its conditions and closed forms."""
    derivation = problem.derive()
    return derivation._as_latex() if latex else derivation


@command(without=("table", "jobs", "scheduler"))
def equilibria(problem: Problem) -> Result:
    """Equilibria without harvest, and MSY."""
    return problem.equilibria()
