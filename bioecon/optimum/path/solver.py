"""Solving the discounted program so that every year is right, in four stages.

1. Windows   Ipopt solves a receding horizon (`windows`). Two kinds of path need only its first
             part: one on which every stock dies out, and one that settles on a turnpike.
2. Newton    Steps on the KKT conditions in current value join the windows (`kkt`).
3. Costates  Where an extinct stock leaves the multipliers open, the least are taken (`costates`).
4. Check     The path is refused unless those conditions hold in every year.

If a stage fails, all four are run again with the horizon cut another way.
"""

from collections.abc import Sequence

from bioecon.numerics import tolerances
from bioecon.optimum.path.costates import Costates
from bioecon.optimum.path.extinction import emptied, grows_back
from bioecon.optimum.path.fading import spent
from bioecon.optimum.path.ipopt import Budget
from bioecon.optimum.path.kkt import KKT
from bioecon.optimum.path.nlp import Failure, Scaling, Solution
from bioecon.optimum.path.unknowns import Unknowns
from bioecon.optimum.path.windows import Progress, Schedule, Start, receding, schedules, stretched
from bioecon.workers import doing

ITERATIONS, LEAST_WORK = 400, 3_000_000  # over the whole program, and iterations times variables


class Solver:
    def __init__(self, program: Unknowns, until_spent: bool = False) -> None:
        """A path that only has to show where it goes is followed `until_spent`, and no further."""
        self.nlp = program.nlp
        self.kkt = KKT(self.nlp)
        self.costates = Costates(self.kkt, program.dynamics, program.transcription.nodes)
        self._until_spent = until_spent

    @doing("Solving the program with Ipopt")
    def solve(
        self, starts: Sequence[Start], scaling: Scaling, concave: bool = True
    ) -> tuple[Solution, int]:
        """The best path from `starts`, and the number of them from which Ipopt failed."""
        work = ITERATIONS * len(self.nlp.stages) + LEAST_WORK
        budget = Budget(work // 4 if self._until_spent else work)
        failures: list[Failure] = []
        hopeless: set[int] = set()  # lengths of a first window that Ipopt could not solve
        for schedule in schedules(self.nlp, scaling.time, concave):
            if not (schedule.follows_fading or failures[-1].was_fading):
                break
            if schedule.seen in hopeless:
                continue
            try:
                rough, failed_starts, is_cut = self._by_windows(starts, scaling, schedule, budget)
                if is_cut:
                    return rough, failed_starts
                joined = self.kkt.persisted(self.kkt.newton(rough))
                priced = self.costates.least(joined)
                return self._checked(priced), failed_starts
            except Failure as failure:
                failures.append(failure)
                if failure.first == 0:
                    hopeless.add(schedule.seen)
        # Why a path was refused says more than why Ipopt stopped.
        raise next((failure for failure in failures[::-1] if failure.first is None), failures[0])

    def _by_windows(
        self, starts: Sequence[Start], scaling: Scaling, schedule: Schedule, budget: Budget
    ) -> tuple[Solution, int, bool]:
        for progress in receding(self.nlp, starts, scaling, schedule, budget):
            early = self._until_spent and progress.end < self.nlp.horizon
            if early and (cut := spent(self.nlp, progress.solution, progress.end)):
                return cut, progress.failed_starts, True
            finished = self._extinct(progress)
            if finished is None and len(starts) == 1:
                finished = self._on_turnpike(progress, schedule)
            if finished is not None:
                break
        return finished or progress.solution, progress.failed_starts, False

    def _extinct(self, progress: Progress) -> Solution | None:
        """The path with nothing left once every stock is gone, if that meets the conditions."""
        empty = emptied(progress.window, progress.solution, progress.end)
        return _if_exact(empty and self.costates.least(empty))

    def _on_turnpike(self, progress: Progress, schedule: Schedule) -> Solution | None:
        """A path that has settled within its first window is a few Newton steps from the whole."""
        is_first = progress.window.first == 0 and progress.end == schedule.kept
        if not is_first or schedule.seen >= self.nlp.horizon:
            return None
        guess = stretched(self.nlp, progress.solution, schedule)
        return _if_exact(guess and self.kkt.newton(guess, iterations=8))

    def _checked(self, solution: Solution) -> Solution:
        if grows_back(self.nlp, solution):
            reason = (
                "a stock that the optimum empties grows back from rounding error. Shorten "
                "`horizon`, or give the stock a small positive `min`."
            )
        elif solution.residual > tolerances.RESIDUAL:
            reason = (
                f"the optimality conditions are met only to {solution.residual:.1g}. The optimum "
                "may lie where the payoff or the growth is undefined: try a shorter `horizon`, or "
                "a small positive `min` for the states and controls."
            )
        else:
            return solution
        raise Failure(reason, solution.scaling.is_shrunk)


def _if_exact(solution: Solution | None) -> Solution | None:
    return solution if solution and solution.residual < tolerances.EXACT else None
