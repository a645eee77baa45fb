"""The way from a problem as it is written to the planner, and from its path back again.

stretch a part of a year  ->  work out the trends  ->  relax the kinks  ->  the planner
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bioecon.errors import InputError, SolveError
from bioecon.model.model import Model
from bioecon.model.variables import dated
from bioecon.numerics import tolerances
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.nlp import Infeasible
from bioecon.optimum.path.planner import NEAR, TIGHT, Planner
from bioecon.optimum.path.restored import guess_from, in_true_time, with_trends, without_kinks
from bioecon.optimum.recast.kinks import Relaxed, relaxed
from bioecon.optimum.recast.stretch import stretched
from bioecon.optimum.recast.trends import Detrended, detrended


@dataclass
class Route:
    """It keeps its planner for as long as the goal is the same, so each case starts from the last.

    Unless it `prices_trends`, their shadow prices are left as NaN, which saves a solve.
    """

    prices_trends: bool = True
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
        """A path for ever keeps its trends as states, as it is watched until they all repeat."""
        pinned = [dated(symbol)[0] for symbol in goal.terminal or ()]
        lean = model if goal.is_cut else detrended(model, goal.horizon, goal.constraints, pinned)
        found = self._with_kinks(lean, goal, rates)
        if not isinstance(lean, Detrended):
            return found
        whole = [with_trends(lean, path, None) for path in found]
        if not self.prices_trends:
            return whole
        return [
            with_trends(lean, one, _priced(model, goal, all_)) for one, all_ in zip(found, whole)
        ]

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


def _priced(model: Model, goal: Goal, path: Path) -> Path | None:
    """The same optimum, solved from itself with the trends as states, which gives their prices."""
    try:
        smooth, constraints = relaxed(model, goal.constraints)
        planner = Planner(replace(goal, constraints=constraints))
        barrier = NEAR if path.flow else TIGHT
        found = planner.solve(smooth, path.discount, [guess_from(smooth, path)], barrier)
    except (InputError, SolveError):
        return None
    size = np.abs(path.payoff) @ model.time(path.discount).weights(path.horizon) + abs(path.npv)
    return found if abs(found.npv - path.npv) <= tolerances.RESIDUAL * size else None
