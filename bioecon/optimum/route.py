"""The way from a problem as it is written to the planner, and from its path back again.

The model is rewritten in up to three steps, and each is undone on the path that comes back:

    stretch a part of a year  ->  work out the trends  ->  relax the kinks  ->  the planner
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.model.variables import name_and_lag
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.nlp import Infeasible
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.path.restored import in_true_time, with_trends, without_kinks
from bioecon.optimum.recast.kinks import Relaxed, relaxed
from bioecon.optimum.recast.stretch import stretched
from bioecon.optimum.recast.trends import Detrended, detrended


@dataclass
class Route:
    """A solver of optimal paths for models as they are written.

    It keeps its planner while the goal is the same, so that each case is warm-started by the last.
    """

    _planner: Planner | None = None

    def paths(
        self, model: Model, goal: Goal, rates: Iterable[float], pace: float = 1
    ) -> list[Path]:
        """Return the optimal path at each discount rate, in the model's own terms.

        In continuous time, the true horizon is `pace` times the goal's.
        """
        if pace == 1:
            return self._solve_detrended(model, goal, rates)
        rates = list(rates)
        paths = self._solve_detrended(stretched(model, pace), goal, [pace * rate for rate in rates])
        return [in_true_time(path, rate, pace) for path, rate in zip(paths, rates)]

    def _solve_detrended(self, model: Model, goal: Goal, rates: Iterable[float]) -> list[Path]:
        """Solve with the trends as known series, and put them back into the paths as states.

        A state that the terminal condition pins is not taken for a trend.
        """
        pinned = [name_and_lag(symbol)[0] for symbol in goal.terminal or ()]
        reduced = detrended(model, goal.horizon, goal.constraints, pinned)
        paths = self._solve_relaxed(reduced, goal, rates)
        if not isinstance(reduced, Detrended):
            return paths
        return [with_trends(reduced, path) for path in paths]

    def _solve_relaxed(self, model: Model, goal: Goal, rates: Iterable[float]) -> list[Path]:
        """Solve with the kinks relaxed, and take the controls that stand for them out again.

        A failure is blamed on a relaxation that may be inexact, unless no path is feasible.
        """
        smooth, constraints = relaxed(model, goal.constraints)
        smooth_goal = replace(goal, constraints=constraints)
        if self._planner is None or self._planner.goal != smooth_goal:
            self._planner = Planner(smooth_goal)
        if not isinstance(smooth, Relaxed):
            return self._planner.solve_all(model, rates)
        try:
            paths = self._planner.solve_all(smooth, rates)
        except SolveError as error:
            if not smooth.doubtful or isinstance(error, Infeasible):
                raise
            raise smooth.refusal("no optimum is found once it is relaxed to inequalities") from None
        return [without_kinks(smooth, goal, path) for path in paths]
