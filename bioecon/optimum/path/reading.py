"""Reads the solver's vector back as a path, in the problem's own names and units."""

import numpy as np

from bioecon.audit.optimum import Claim
from bioecon.model.model import Model
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.floors import without_redundant_floors
from bioecon.optimum.path.goal import Path
from bioecon.optimum.path.nlp import Solution, duals_of
from bioecon.optimum.path.solver import Solver
from bioecon.optimum.path.unknowns import Unknowns


def path_of(
    solver: Solver,
    program: Unknowns,
    model: Model,
    solution: Solution,
    is_global: bool,
    starts: int,
    failed_starts: int,
) -> tuple[Path, Claim]:
    """Return `solution` as a path by period, and at every point as a claim for the audit."""
    states = model.equations.state_names
    time = solution.scaling.time
    transcription = program.transcription
    series, payoff_by_point = program.read(model, solution)
    duals = _duals_of_dynamics(program, solution)
    # A collocation row is the equation of motion times its interval's width.
    widths = transcription.durations(np.arange(1, transcription.last_point + 1))
    claim = Claim(time.rate, series, payoff_by_point, solution.value, duals[:, 1:] * widths)

    if isinstance(transcription, Collocation):
        repriced = without_redundant_floors(model, program, solver.costates, solution)
        dense_output = transcription.dense_output(
            model, series, _duals_of_dynamics(program, repriced), time
        )
        values = dense_output.at(np.arange(transcription.horizon + 1))
        payoff = transcription.payoff_by_period(payoff_by_point, time)
        prices = {name: values[f"shadow_{name}"][:-1] for name in states}
    else:
        dense_output = None
        values = series
        payoff = payoff_by_point[:-1]
        prices = dict(zip(states, solver.costates.along(solution)))
        for name in transcription.without_first_price:
            prices[name][0] = np.nan
    path = Path(
        discount=time.rate,
        values={name: values[name] if name in states else values[name][:-1] for name in series},
        payoff=payoff,
        shadows=prices,
        npv=solution.value,
        residual=solution.residual,
        is_global=is_global,
        starts=starts,
        failed_starts=failed_starts,
        dense_output=dense_output,
        spent=solution.spent,
    )
    return path, claim


def _duals_of_dynamics(program: Unknowns, solution: Solution) -> np.ndarray:
    """Return the multipliers [state, point] of the equations of motion, in present value.

    One is NaN where a user has removed the equation, since its row is then given as -1.
    """
    duals = program.nlp.bridge.sense * duals_of(program.nlp, solution)
    return np.append(duals, np.nan)[program.dynamics]
