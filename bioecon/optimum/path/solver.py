"""Solves the discounted program so that every year is right, in four steps.

1. Windows   Ipopt solves a receding horizon (`windows`). Two kinds of path need only its first
             part: one on which every stock dies out, and one that settles on a turnpike.
2. Newton    Steps on the KKT conditions in current value join the windows (`kkt`).
3. Costates  Where an extinct stock leaves the multipliers open, the least are taken (`costates`).
4. Check     The path is refused unless those conditions hold in every year.

If a step fails, all four are run again with the horizon cut another way.
"""

from collections.abc import Sequence

from bioecon.numerics import tolerances
from bioecon.optimum.path.costates import Costates
from bioecon.optimum.path.extinction import emptied_after_extinction, grows_back
from bioecon.optimum.path.fading import cut_if_spent
from bioecon.optimum.path.ipopt import Budget
from bioecon.optimum.path.kkt import KKT
from bioecon.optimum.path.nlp import Failure, Scaling, Solution
from bioecon.optimum.path.unknowns import Unknowns
from bioecon.optimum.path.windows import (
    Progress,
    Schedule,
    Start,
    receding_horizon,
    schedules,
    turnpike_guess,
)
from bioecon.workers import doing

# Ipopt's budget for one solve is the sum of these two.
ITERATIONS = 400  # over all of the program's variables
LEAST_WORK = 3_000_000  # in iterations times variables
SKETCH_SAVING = 4  # a sketch has a budget this many times smaller
TURNPIKE_STEPS = 8  # in each pass of Newton's method, from a stretched first window


class Solver:
    """The four steps for one program, whose numbers may change between solves."""

    def __init__(self, program: Unknowns, is_sketch: bool = False) -> None:
        """Prepare to solve `program`.

        A sketch only has to show where the path goes. It has a smaller budget, and is followed
        only until every stock has faded.
        """
        self.nlp = program.nlp
        self.kkt = KKT(self.nlp)
        self.costates = Costates(self.kkt, program.dynamics, program.transcription.period_starts)
        self._is_sketch = is_sketch

    @doing("Solving the program with Ipopt")
    def solve(
        self, starts: Sequence[Start], scaling: Scaling, concave: bool = True
    ) -> tuple[Solution, int]:
        """Return the best solution from `starts`, and the number of them from which Ipopt failed.

        `concave` says whether the program is thought to be, which sets the order of the schedules.
        """
        work = ITERATIONS * len(self.nlp.stages) + LEAST_WORK
        budget = Budget(work // SKETCH_SAVING if self._is_sketch else work)
        failures: list[Failure] = []
        hopeless_lengths: set[int] = set()  # of a first window that Ipopt could not solve
        for schedule in schedules(self.nlp, scaling.time, concave):
            if not schedule.follows_fading and not failures[-1].was_fading:
                break  # the last resort helps only where a stock was fading
            if schedule.length in hopeless_lengths:
                continue
            try:
                rough, failed_starts = self._solve_windows(starts, scaling, schedule, budget)
                if rough.spent is not None:
                    return rough, failed_starts
                joined = self.kkt.resume_if_stalled(self.kkt.newton(rough))
                solution = self.costates.least(joined)
                self._check(solution)
                return solution, failed_starts
            except Failure as failure:
                failures.append(failure)
                if failure.first == 0:
                    hopeless_lengths.add(schedule.length)
        # Why a path was refused says more than why Ipopt stopped.
        refusals = [failure for failure in failures if failure.first is None]
        raise refusals[-1] if refusals else failures[0]

    def _solve_windows(
        self, starts: Sequence[Start], scaling: Scaling, schedule: Schedule, budget: Budget
    ) -> tuple[Solution, int]:
        """Return the solution by a receding horizon, and the number of starts that failed.

        The windows stop early once the rest of the path is known, or a sketch has no need of it.
        """
        for progress in receding_horizon(self.nlp, starts, scaling, schedule, budget):
            finished = None
            if self._is_sketch and progress.end < self.nlp.horizon:
                finished = cut_if_spent(self.nlp, progress.solution, progress.end)
            if finished is None:
                finished = self._finish_extinct(progress)
            if finished is None and len(starts) == 1:
                finished = self._finish_on_turnpike(progress, schedule)
            if finished is not None:
                return finished, progress.failed_starts
        return progress.solution, progress.failed_starts

    def _finish_extinct(self, progress: Progress) -> Solution | None:
        """Return the path with nothing left once every stock is gone, if that is exact."""
        emptied = emptied_after_extinction(progress.window, progress.solution, progress.end)
        if emptied is None:
            return None
        return _if_exact(self.costates.least(emptied))

    def _finish_on_turnpike(self, progress: Progress, schedule: Schedule) -> Solution | None:
        """Return the whole path from the first window alone, if Newton's method makes it exact.

        That takes only a few steps if the path has settled within that window.
        """
        is_first = progress.window.first == 0 and progress.end == schedule.kept
        if not is_first or schedule.length >= self.nlp.horizon:
            return None
        guess = turnpike_guess(self.nlp, progress.solution, schedule)
        if guess is None:
            return None
        return _if_exact(self.kkt.newton(guess, iterations=TURNPIKE_STEPS))

    def _check(self, solution: Solution) -> None:
        """Raise `Failure` if an emptied stock grows back, or the KKT conditions are not met."""
        if grows_back(self.nlp, solution):
            raise Failure(
                "a stock that the optimum empties grows back from rounding error. Shorten "
                "`horizon`, or give the stock a small positive `min`.",
                solution.scaling.is_shrunk,
            )
        if solution.residual > tolerances.RESIDUAL:
            raise Failure(
                f"the optimality conditions are met only to {solution.residual:.1g}. The optimum "
                "may lie where the payoff or the growth is undefined: try a shorter `horizon`, or "
                "a small positive `min` for the states and controls.",
                solution.scaling.is_shrunk,
            )


def _if_exact(solution: Solution) -> Solution | None:
    return solution if solution.residual < tolerances.EXACT else None
