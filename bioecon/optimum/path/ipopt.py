"""Runs Ipopt once on one window, and explains why such runs failed."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cyipopt
import numpy as np

from bioecon.errors import SolveError
from bioecon.numerics import tolerances
from bioecon.optimum.path.nlp import Failure, Infeasible, OutOfWork
from bioecon.optimum.path.subproblem import Subproblem, Window

OVERHEAD = 1000  # the fixed cost of an iteration, as a number of variables that cost as much
MOST_TIGHTENING = 1e-3  # the least factor on Ipopt's tolerance, however brief an interval is

# Ipopt's return codes, with its own names for them.
_SOLVED = (0, 1)  # Solve_Succeeded, Solved_To_Acceptable_Level
_INFEASIBLE = 2  # Infeasible_Problem_Detected
_UNBOUNDED = 4  # Diverging_Iterates
_UNDEFINED = -13  # Invalid_Number_Detected

_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "tol": 1e-10,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # a log must never see a negative number
    "nlp_scaling_method": "none",  # the subproblem is scaled already
    "diverging_iterates_tol": 1e13,
    "check_derivatives_for_naninf": "yes",
    "option_file_name": "",  # an ipopt.opt in the working directory is not read
    "mumps_pivot_order": 0,  # the other orderings are random, or slow to set up
    "mumps_mem_percent": 100,
}


@dataclass(frozen=True)
class Attempt:
    """The point at which one run of Ipopt stopped."""

    x: np.ndarray  # the window's variables, in the model's units
    y: np.ndarray  # its multipliers, in current value
    status: int  # Ipopt's return code
    objective: float  # the subproblem's, so that less is better
    is_feasible: bool

    @property
    def is_solved(self) -> bool:
        return self.status in _SOLVED

    @property
    def is_unbounded(self) -> bool:
        return self.status == _UNBOUNDED

    @property
    def is_usable(self) -> bool:
        """Whether the run converged, or stalled at a feasible point with a finite value.

        A run that stalled may be near enough. The residual after Newton's method decides.
        """
        has_value = math.isfinite(self.objective) and self.status not in (_UNBOUNDED, _UNDEFINED)
        return self.is_solved or (self.is_feasible and has_value)


@dataclass
class Budget:
    """The work that Ipopt may still do, as iterations times the variables in each.

    It counts work and not time, so an answer does not depend on the speed of the machine.
    """

    left: int

    def iterations(self, subproblem: Subproblem, wanted: int) -> int:
        """Return how many of the `wanted` iterations can be afforded, or raise `OutOfWork`."""
        if self.left <= 0:
            raise OutOfWork(
                "Ipopt spent its budget of iterations. Try a shorter `horizon`, or bound the "
                "controls."
            )
        return min(wanted, math.ceil(self.left / (len(subproblem.start) + OVERHEAD)))


class _Callbacks:
    """A subproblem as cyipopt calls it, which counts iterations and loses no error.

    cyipopt discards an exception raised in the Hessian's callback, Ctrl-C included. So errors are
    kept here, and Ctrl-C is held back, until Ipopt has stopped at its next iteration.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self._errors = list[BaseException]()
        self.iterations = 0

    def __getattr__(self, name: str) -> Callable[..., np.ndarray]:
        return getattr(self._subproblem, name)

    def hessian(self, z: np.ndarray, multipliers: np.ndarray, objective: float) -> np.ndarray:
        try:
            return self._subproblem.hessian(z, multipliers, objective)
        except BaseException as error:
            self._errors.append(error)
            return np.zeros(len(self._subproblem.window.in_hessian))

    def intermediate(self, *_: float) -> bool:
        """Count an iteration, and return whether Ipopt is to go on."""
        self.iterations += 1
        return not self._errors

    @contextmanager
    def deferring_errors(self) -> Iterator[None]:
        """Hold back Ctrl-C within the block, and then raise the first error that was kept.

        Only Python's default handler is replaced, and only the main thread can replace it.
        """
        handler = signal.getsignal(signal.SIGINT)
        is_main_thread = threading.current_thread() is threading.main_thread()
        replaces_handler = handler is signal.default_int_handler and is_main_thread
        if replaces_handler:
            signal.signal(signal.SIGINT, lambda *_: self._errors.append(KeyboardInterrupt()))
        try:
            yield
        finally:
            if replaces_handler:
                signal.signal(signal.SIGINT, handler)
        if self._errors:
            raise self._errors[0]


def run_ipopt(subproblem: Subproblem, barrier: float, iterations: int, budget: Budget) -> Attempt:
    """Run Ipopt from the subproblem's start for at most `iterations`, and charge the `budget`.

    `barrier` is the first barrier parameter. A smaller one keeps Ipopt nearer to the start.
    """
    window = subproblem.window
    crossed = window.free[subproblem.lower > subproblem.upper]
    if len(crossed):
        name = window.nlp.bridge.variables[crossed[0]].name
        raise SolveError(f"no path is feasible: the min of {name} is above its max. Change one.")
    iterations = budget.iterations(subproblem, iterations)
    callbacks = _Callbacks(subproblem)
    problem = cyipopt.Problem(
        n=len(subproblem.start),
        m=len(subproblem.row_lower),
        problem_obj=callbacks,
        lb=subproblem.lower,
        ub=subproblem.upper,
        cl=subproblem.row_lower,
        cu=subproblem.row_upper,
    )
    for name, value in _options(window, barrier, iterations).items():
        problem.add_option(name, value)
    with np.errstate(all="ignore"):
        with callbacks.deferring_errors():
            z, outcome = problem.solve(subproblem.start)
        objective = subproblem.objective(z)
        is_feasible = subproblem.breach(z) < tolerances.TRACE
    problem.close()
    budget.left -= callbacks.iterations * (len(z) + OVERHEAD)
    y = outcome["mult_g"] / subproblem.row_weights
    return Attempt(z * subproblem.units, y, outcome["status"], objective, is_feasible)


def _options(window: Window, barrier: float, iterations: int) -> dict[str, Any]:
    """Return Ipopt's options for one run on `window`."""
    # A variable that acts briefly moves the objective less, so needs a tighter tolerance.
    briefest = float(window.nlp.durations[window.free].min())
    tolerance = _OPTIONS["tol"] * max(briefest, MOST_TIGHTENING)
    options = _OPTIONS | {
        "max_iter": iterations,
        "mu_init": barrier,
        "mu_max": 10 * barrier,
        "bound_push": barrier / 10,  # these two say how far the start is moved off its bounds
        "bound_frac": barrier / 10,
        "tol": tolerance,
        "mu_min": tolerance / 10,
    }
    if briefest < 1:  # an adaptive barrier wanders among the near ties beside a switch
        options["mu_strategy"] = "monotone"
    return options


def failure_of(window: Window, attempts: Sequence[Attempt], was_fading: bool) -> Failure:
    """Return the error that tells a user why the `attempts` on `window` gave no path."""
    statuses = {attempt.status for attempt in attempts}
    if _UNBOUNDED in statuses:
        reason = "the payoff grows without limit. Give each control a `max`, or a cost."
    elif statuses == {_UNDEFINED}:
        reason = (
            "the payoff or an equation has no value at the start. Look for a log, a root or a "
            "division of zero or less at the initial stock."
        )
    elif _INFEASIBLE not in statuses and any(attempt.is_feasible for attempt in attempts):
        reason = (
            f"Ipopt did not converge (status {attempts[0].status}). Try a shorter `horizon`, or "
            "bound the controls."
        )
    else:
        return Infeasible(_what_to_relax(window), was_fading, window.first)
    return Failure(reason, was_fading, window.first)


def _what_to_relax(window: Window) -> str:
    """Return the message for an infeasible window, which names the constraints that a user stated.

    A Pyomo constraint's `doc` holds its text. That is empty for the equations and the bounds, and
    None for a constraint that a user added to the Pyomo model, which is named instead.
    """
    components = [window.nlp.bridge.constraints[row].parent_component() for row in window.rows]
    stated = dict.fromkeys(part.doc or part.name for part in components if part.doc != "")
    if stated:
        return (
            f"no feasible path was found that satisfies {' and '.join(stated)}. Relax this, or "
            "change the initial stock or the horizon."
        )
    return (
        "no feasible path was found that keeps the states and controls within their bounds. "
        "Relax a `min` or `max`."
    )
