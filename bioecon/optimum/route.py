"""The way from a problem as it is written to the planner, and from its path back again.

stretch a part of a year  ->  work out the trends  ->  relax the kinks  ->  the planner
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.model.variables import dated
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.nlp import Infeasible
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.path.restored import in_true_time, with_trends, without_kinks
from bioecon.optimum.recast.kinks import Relaxed, relaxed
from bioecon.optimum.recast.stretch import stretched
from bioecon.optimum.recast.trends import Detrended, detrended


@dataclass
class Route:
    """It keeps its planner while the goal is the same, so that each case starts from the last."""

    _planner: Planner | None = None

    def paths(
        self, model: Model, goal: Goal, rates: Iterable[float], pace: float = 1
    ) -> list[Path]:
        """In continuous time, the true horizon is `pace` times the goal's."""
        if pace == 1:
            return self._with_trends(model, goal, rates)
        rates = [*rates]
        found = self._with_trends(stretched(model, pace), goal, [pace * rate for rate in rates])
        return [in_true_time(path, rate, pace) for path, rate in zip(found, rates)]

    def _with_trends(self, model: Model, goal: Goal, rates: Iterable[float]) -> list[Path]:
        pinned = [dated(symbol)[0] for symbol in goal.terminal or ()]
        lean = detrended(model, goal.horizon, goal.constraints, pinned)
        found = self._with_kinks(lean, goal, rates)
        return [with_trends(lean, path) for path in found] if isinstance(lean, Detrended) else found

    def _with_kinks(self, model: Model, goal: Goal, rates: Iterable[float]) -> list[Path]:
        smooth, constraints = relaxed(model, goal.constraints)
        own = replace(goal, constraints=constraints)
        if self._planner is None or self._planner.goal != own:
            self._planner = Planner(own)
        if not isinstance(smooth, Relaxed):
            return self._planner.solve_all(model, rates)
        try:
            found = self._planner.solve_all(smooth, rates)
        except SolveError as error:
            if not smooth.doubtful or isinstance(error, Infeasible):
                raise
            raise smooth.refusal("with them in its place, no optimum is found") from None
        return [without_kinks(smooth, goal, path) for path in found]
