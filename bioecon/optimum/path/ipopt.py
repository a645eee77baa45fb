"""One run of Ipopt on one window, and what its failure means."""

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

OVERHEAD = 1000  # variables that cost as much as an iteration does of itself
_SOLVED = (0, 1)
_INFEASIBLE = 2
_UNBOUNDED = 4
_UNDEFINED = -13
_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # a log must never see a negative number
    "nlp_scaling_method": "none",
    "diverging_iterates_tol": 1e13,
    "check_derivatives_for_naninf": "yes",
    "option_file_name": "",
    "mumps_pivot_order": 0,  # the other orderings are random, or slow to set up
    "mumps_mem_percent": 100,
}


@dataclass(frozen=True)
class Attempt:
    x: np.ndarray  # the window's variables, in the model's units
    y: np.ndarray  # its multipliers, in current value
    status: int
    objective: float
    is_feasible: bool

    @property
    def is_solved(self) -> bool:
        return self.status in _SOLVED

    @property
    def is_unbounded(self) -> bool:
        return self.status == _UNBOUNDED

    @property
    def is_usable(self) -> bool:
        """Even a run that stalled may be near enough; the final residual decides."""
        sound = math.isfinite(self.objective) and self.status not in (_UNBOUNDED, _UNDEFINED)
        return self.is_solved or (self.is_feasible and sound)


@dataclass
class Budget:
    """Ipopt's iterations times the variables in each. It counts work, not time."""

    left: int

    def iterations(self, part: Subproblem, wanted: int) -> int:
        if self.left <= 0:
            raise OutOfWork(
                "Ipopt spent its budget of iterations. Try a shorter `horizon`, or bound the "
                "controls."
            )
        return min(wanted, math.ceil(self.left / (len(part.start) + OVERHEAD)))


class _Callbacks:
    """cyipopt discards an exception raised in the Hessian's callback, Ctrl-C included.

    So errors are kept here, and Ctrl-C is held back, until Ipopt has stopped at its next iteration.
    """

    def __init__(self, part: Subproblem) -> None:
        self._part = part
        self._errors = list[BaseException]()
        self.iterations = 0

    def __getattr__(self, name: str) -> Callable[..., np.ndarray]:
        return getattr(self._part, name)

    def hessian(self, z: np.ndarray, multipliers: np.ndarray, objective: float) -> np.ndarray:
        try:
            return self._part.hessian(z, multipliers, objective)
        except BaseException as error:
            self._errors.append(error)
            return np.zeros(len(self._part.window.in_hessian))

    def intermediate(self, *_: float) -> bool:
        self.iterations += 1
        return not self._errors

    @contextmanager
    def watching(self) -> Iterator[None]:
        usual = signal.getsignal(signal.SIGINT)
        ours = (
            usual is signal.default_int_handler
            and threading.current_thread() is threading.main_thread()
        )
        if ours:
            signal.signal(signal.SIGINT, lambda *_: self._errors.append(KeyboardInterrupt()))
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, usual)
        if self._errors:
            raise self._errors[0]


def attempt(part: Subproblem, barrier: float, iterations: int, budget: Budget) -> Attempt:
    """A smaller `barrier` keeps Ipopt nearer to the start."""
    for k in part.window.free[part.lower > part.upper][:1]:
        name = part.window.nlp.bridge.variables[k].name
        raise SolveError(f"no path is feasible: the min of {name} is above its max. Change one.")
    iterations = budget.iterations(part, iterations)
    problem = cyipopt.Problem(
        n=len(part.start), m=len(part.row_lower), problem_obj=(callbacks := _Callbacks(part)),
        lb=part.lower, ub=part.upper, cl=part.row_lower, cu=part.row_upper,
    )  # fmt: skip
    near: dict[str, Any] = {"max_iter": iterations, "mu_init": barrier, "mu_max": 10 * barrier}
    near |= dict.fromkeys(["bound_push", "bound_frac"], barrier / 10)
    # A variable that acts briefly moves the objective less, so needs a tighter tolerance.
    briefest = float(part.window.nlp.shares[part.window.free].min())
    near["tol"] = _OPTIONS["tol"] * max(briefest, 1e-3)
    near["mu_min"] = near["tol"] / 10
    if briefest < 1:  # an adaptive barrier wanders among the near ties beside a switch
        near["mu_strategy"] = "monotone"
    for name, value in (_OPTIONS | near).items():
        problem.add_option(name, value)
    with np.errstate(all="ignore"):
        with callbacks.watching():
            z, outcome = problem.solve(part.start)
        objective = part.objective(z)
        feasible = part.breach(z) < tolerances.TRACE
    problem.close()
    budget.left -= callbacks.iterations * (len(z) + OVERHEAD)
    y = outcome["mult_g"] / part.row_weights
    return Attempt(z * part.units, y, outcome["status"], objective, feasible)


def explain(window: Window, attempts: Sequence[Attempt], was_fading: bool) -> Failure:
    statuses = {one.status for one in attempts}
    if _UNBOUNDED in statuses:
        reason = "the payoff grows without limit. Give each control a `max`, or a cost."
    elif statuses == {_UNDEFINED}:
        reason = (
            "the payoff or an equation has no value at the start. Look for a log, a root or a "
            "division of zero or less at the initial stock."
        )
    elif _INFEASIBLE not in statuses and any(one.is_feasible for one in attempts):
        reason = (
            f"Ipopt did not converge (status {attempts[0].status}). Try a shorter `horizon`, or "
            "bound the controls."
        )
    else:
        return Infeasible(_what_to_relax(window), was_fading, window.first)
    return Failure(reason, was_fading, window.first)


def _what_to_relax(window: Window) -> str:
    constraints = [window.nlp.bridge.constraints[row].parent_component() for row in window.rows]
    if stated := dict.fromkeys(c.doc or c.name for c in constraints if c.doc != ""):
        return (
            f"no feasible path was found that satisfies {' and '.join(stated)}. Relax this, or "
            "change the initial stock or the horizon."
        )
    return (
        "no feasible path was found that keeps the states and controls within their bounds. "
        "Relax a `min` or `max`."
    )
