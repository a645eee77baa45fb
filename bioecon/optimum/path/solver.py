"""Solving a discounted program so that every year is right.

Ipopt cannot see years whose weight is below its tolerance, and reports success with anything in
them. So it solves a window of years that it can see, the first part is kept, and the next window
starts from there with its weights renewed. Newton's method in current value then joins the
windows, and measures what is left.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cyipopt
import numpy as np

from bioecon.errors import SolveError
from bioecon.optimum.path.costates import Pricer
from bioecon.optimum.path.extinction import cut_back, grows_back, zeroed
from bioecon.optimum.path.fading import faded_by, refit_units
from bioecon.optimum.path.kkt import EXACT
from bioecon.optimum.path.nlp import Solution, Staged, Window

LARGEST_RESIDUAL = 1e-6  # a path with more is an error
ITERATIONS, RIVAL_ITERATIONS = 500, 60  # a start gets fewer once another has succeeded
_SOLVED, _INFEASIBLE, _UNBOUNDED, _UNDEFINED = (0, 1), 2, 4, -13
_OPTIONS = {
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
class Start:
    x: np.ndarray
    barrier: float = 1e-2  # smaller keeps Ipopt nearer to `x`


@dataclass(frozen=True)
class _Attempt:
    x: np.ndarray
    y: np.ndarray
    status: int
    objective: float
    violations: np.ndarray

    @property
    def usable(self) -> bool:
        """Even a run that stalled may be near enough; the final residual decides."""
        feasible = self.violations.max(initial=0) < 1e-7 and math.isfinite(self.objective)
        return self.status in _SOLVED or (feasible and self.status not in (_UNBOUNDED, _UNDEFINED))


def solve(pricer: Pricer, starts: Sequence[Start], concave: bool = True) -> tuple[Solution, int]:
    """The best path from `starts`, and the number of them from which Ipopt failed."""
    polisher, staged = pricer.polisher, pricer.staged
    # A plan is the weight at which a window's kept part ends, and that at which the window does.
    # Ipopt is slow to convexify years of little weight, so it sees less of a non-concave program.
    plans = [(1e-4, 1e-7), (1e-2, 1e-4)][:: 1 if concave else -1]
    plans = [*([] if staged.sweeping.any() else plans), (1e-3, 0.0)]
    spans = list(
        dict.fromkeys((_years(staged, kept), _years(staged, seen)) for kept, seen in plans)
    )
    failure = None
    # The last resort gives up following a fading stock, and is exact only beside its usual size.
    for (kept, seen), follow in [*((span, True) for span in spans), (spans[0], False)]:
        if not follow and staged.units is staged.usual_units:
            break
        try:
            rough, failed = _by_windows(pricer, starts, kept, seen, follow)
        except SolveError as error:
            failure = failure or error
            continue
        solution = pricer.least_multipliers(polisher.polish(rough))
        if grows_back(staged, solution.x):
            failure = SolveError(
                "a stock that the optimum empties grows back from rounding error. Shorten "
                "--horizon, or give the stock a small positive `min`."
            )
            continue
        if solution.residual <= LARGEST_RESIDUAL:
            return solution, failed
        failure = SolveError(
            f"the optimality conditions are met only to {solution.residual:.1g}. The optimum may "
            "lie where the payoff or the growth is undefined: try a shorter --horizon, or a "
            "small positive `min` for the states and controls."
        )
    assert failure is not None
    raise failure


def _years(staged: Staged, weight: float) -> int:
    """How long the discount weight takes to fall to `weight`."""
    if staged.rho == 1 or weight == 0:
        return staged.horizon
    return min(staged.horizon, math.ceil(math.log(weight) / math.log(staged.rho)))


def _by_windows(
    pricer: Pricer, starts: Sequence[Start], kept: int, seen: int, follow: bool
) -> tuple[Solution, int]:
    polisher, staged = pricer.polisher, pricer.staged
    staged.shrink(staged.usual_units)
    x, y = starts[0].x.copy(), np.zeros(staged.count)
    order, failed = list(range(len(starts))), set()
    first, reach = 0, seen
    while first < staged.horizon:
        window = Window(staged, first, min(first + reach, staged.horizon))
        attempts = _attempts(window, x, {k: starts[k] for k in order})
        usable = {k: attempt for k, attempt in attempts.items() if attempt.usable}
        failed |= attempts.keys() - usable.keys()
        if not usable or any(attempt.status == _UNBOUNDED for attempt in attempts.values()):
            raise _explain(window, list(attempts.values()))
        winner = min(
            usable, key=lambda k: usable[k].objective + 1e-6 * (usable[k].status not in _SOLVED)
        )
        order.sort(key=lambda k: k != winner)
        x[window.free] = usable[winner].x
        y[window.rows] = np.where(
            staged.sweeping[window.rows] & (first > 0), y[window.rows], usable[winner].y
        )
        end = min(first + kept * reach // seen, staged.horizon)
        faded = faded_by(staged, x, first, end) if follow else end
        if (empty := zeroed(window, x, faded)) is not None:
            solution = pricer.least_multipliers(Solution(empty, y, residual=math.inf))
            if solution.residual < EXACT:
                return solution, len(failed)
        if faded < staged.horizon:
            cut_back(staged, x, faded)
        was_fading, reach = staged.units is not staged.usual_units, seen
        if faded < end or was_fading:
            refit_units(staged, x, faded)
        elif first == 0 and seen < staged.horizon and len(starts) == 1:
            stretched = _stretched(staged, Solution(x, y), kept, seen)
            if stretched and (solution := polisher.polish(stretched, 8)).residual < EXACT:
                return solution, 0
        if faded < end and was_fading and seen < staged.horizon:
            # A payoff that fades with the stock makes later years weigh less still.
            pace = math.log(staged.weights(faded, first)) / (faded - first)
            reach = min(seen, 20 + int(math.log(1e-9) / min(pace, -1e-9)))
        first = faded
    return Solution(x, y), len(failed)


def _attempts(window: Window, x: np.ndarray, starts: Mapping[int, Start]) -> dict[int, _Attempt]:
    """Every start is tried in the first window. In later ones, the first to succeed is enough."""
    staged, attempts = window.staged, dict[int, _Attempt]()
    for k, start in starts.items():
        solved = any(attempt.status in _SOLVED for attempt in attempts.values())
        if window.first and solved:
            break
        guess = np.where(
            staged.stages < window.first, x, start.x * staged.units / staged.usual_units
        )
        attempts[k] = _ipopt(
            window, guess, start.barrier, RIVAL_ITERATIONS if solved else ITERATIONS
        )
    return attempts


def _stretched(staged: Staged, first: Solution, kept: int, seen: int) -> Solution | None:
    """The first window made as long as the horizon, by repeating a year from its middle.

    A path that has settled by then is a few Newton steps from this. None if years differ in size.
    """
    stages = np.arange(staged.horizon)
    source = np.maximum(np.minimum(stages, kept), stages - (staged.horizon - seen))
    parts = []
    for values, own in ((first.x, staged.stages), (first.y, staged.row_stages[: staged.count])):
        order, counts = np.argsort(own, kind="stable"), np.bincount(own, minlength=len(stages))
        if (counts != counts[source]).any():
            return None
        offsets = np.cumsum(counts) - counts
        parts.append(np.empty_like(values))
        parts[-1][order] = values[
            order[np.arange(len(own)) + (offsets[source] - offsets)[own[order]]]
        ]
    return Solution(parts[0], parts[1])


def _ipopt(window: Window, x: np.ndarray, barrier: float, iterations: int) -> _Attempt:
    z = window.start_at(x)
    if (window.lower > window.upper).any():
        variable = window.staged.bridge.variables[
            window.free[(window.lower > window.upper).argmax()]
        ]
        raise SolveError(
            f"no path is feasible: the min of {variable.name} is above its max. Change one."
        )
    problem = cyipopt.Problem(
        n=len(z), m=len(window.rows), problem_obj=window,
        lb=window.lower, ub=window.upper, cl=window.row_lower, cu=window.row_upper,
    )  # fmt: skip
    near = {
        "max_iter": iterations,
        "mu_init": barrier,
        "mu_max": 10 * barrier,
        "bound_push": barrier / 10,
        "bound_frac": barrier / 10,
    }
    for name, value in (_OPTIONS | near).items():
        problem.add_option(name, value)
    with np.errstate(all="ignore"):
        z, outcome = problem.solve(z)
        c = window.constraints(z)
        violations = np.nan_to_num(
            np.maximum(window.row_lower - c, c - window.row_upper), nan=np.inf
        )
        objective = window.objective(z)
    problem.close()
    return _Attempt(
        z * window.units,
        outcome["mult_g"] / window.row_weights,
        outcome["status"],
        objective,
        violations,
    )


def _explain(window: Window, attempts: list[_Attempt]) -> SolveError:
    statuses = {attempt.status for attempt in attempts}
    if _UNBOUNDED in statuses:
        return SolveError("the payoff grows without limit. Give each control a `max`, or a cost.")
    if statuses == {_UNDEFINED}:
        return SolveError(
            "the payoff or an equation has no value at the start. Look for a log, a root or a "
            "division of zero or less at the initial stock."
        )
    if _INFEASIBLE in statuses or all(a.violations.max(initial=0) > 1e-7 for a in attempts):
        constraints = [
            window.staged.bridge.constraints[row].parent_component() for row in window.rows
        ]
        stated = dict.fromkeys(c.doc or c.name for c in constraints if c.doc != "")
        if stated:
            return SolveError(
                f"no feasible path was found that satisfies {' and '.join(stated)}. Relax this, "
                "or change the initial stock or the horizon."
            )
        return SolveError(
            "no feasible path was found that keeps the states and controls within their bounds. "
            "Relax a `min` or `max`."
        )
    return SolveError(
        f"Ipopt did not converge (status {attempts[0].status}). Try a shorter --horizon, or bound "
        "the controls."
    )
