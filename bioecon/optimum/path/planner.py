"""Finding the optimal path of a model.

`Transcription` writes it as a Pyomo model, and `Unknowns` reads that back as a nonlinear program.
The planner scales the program and chooses where to start; `Solver` does the rest.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.errors import InputError, SolveError
from bioecon.model.equations import Constraint
from bioecon.model.model import Model, check_discount
from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.path.concavity import curvature, is_global
from bioecon.optimum.path.form import form_of
from bioecon.optimum.path.nlp import Scaling, Solution
from bioecon.optimum.path.solver import Solver
from bioecon.optimum.path.starts import other_guesses, programmed_guess, steady_guess
from bioecon.optimum.path.transcription import Transcription
from bioecon.optimum.path.unknowns import Unknowns
from bioecon.optimum.path.windows import Start

# Ipopt's first barrier: for a rough guess, for one whose pattern matters, and for a near optimum.
LOOSE, CLOSE, TIGHT = 1e-2, 1e-3, 1e-7
WARM = 10 * tolerances.EXACT  # the residual at which a neighbour's path has led to this one's


@dataclass(frozen=True)
class Path:
    discount: float
    first_year: int
    values: Mapping[str, np.ndarray]  # states have one more year than controls
    payoff: np.ndarray
    shadows: Mapping[str, np.ndarray]
    npv: float
    residual: float
    is_global: bool
    starts: int
    failed_starts: int

    @property
    def horizon(self) -> int:
        return len(self.payoff)

    @property
    def decided(self) -> dict[str, np.ndarray]:
        """`values` in the years that have a decision."""
        return {name: series[: self.horizon] for name, series in self.values.items()}


def check_horizon(model: Model, horizon: int, rates: Sequence[float]) -> int:
    horizon = limits.count("the horizon", horizon, limits.YEARS)
    if horizon * len(model.equations.variables) > limits.PROGRAM_VARIABLES:
        raise InputError(
            f"the program would have over {limits.PROGRAM_VARIABLES:,} variables. Shorten the "
            "horizon."
        )
    longest = model.time(max(rates)).longest_horizon
    if horizon > longest:
        raise InputError(
            f"at a discount rate of {max(rates):g} the horizon can be at most {longest:,.0f} "
            "years. Shorten it."
        )
    return horizon


class Planner:
    """One Pyomo model, solved again and again as its parameters and discount rate change."""

    def __init__(
        self,
        model: Model,
        horizon: int,
        constraints: Sequence[Constraint] = (),
        terminal: Mapping[sp.Symbol, float] | None = None,
        scrap: bool = True,
        scales: Scales | None = None,
    ) -> None:
        self.model, self.horizon, self._given_scales = model, horizon, scales
        self.constraints, self.terminal = constraints, terminal
        form = form_of(model, constraints)
        self.transcription = Transcription(model, form, horizon, terminal, scrap)
        self.follows_local = False  # whether a local optimum, too, may start the next solve
        self._connected = False

    def fits(self, model: Model) -> bool:
        """Whether `model` differs from this planner's in its numbers only."""
        return model is self.model or form_of(model, self.constraints) is self.transcription.form

    def connect(self) -> None:
        """Read the Pyomo model as it now stands."""
        self.unknowns = Unknowns(self.transcription)
        self.nlp, self._connected = self.unknowns.nlp, True
        self._solver = Solver(self.nlp, self.unknowns.equations)
        self._neighbour: Solution | None = None  # the last optimum, if the next may start from it
        self._usual: Scaling | None = None

    def solve(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray] = (), update: bool = True
    ) -> Path:
        """The optimal path. With `guesses` [variable, year], Ipopt starts from those alone."""
        if update:
            self.transcription.update(model, check_discount(rate))
        if not self._connected:
            self.connect()
        self.nlp.bridge.refresh()
        scaling = self._scaling(model, model.time(rate))
        try:
            solution, starts, failed = self._search(scaling, guesses)
        except SolveError as error:
            raise SolveError(f"{model.name}, discount {rate:g}: {error}") from None
        concave = self._is_global(solution)
        self.solution, self._neighbour = (
            solution,
            solution if concave or self.follows_local else None,
        )
        values, payoff = self.unknowns.read(model, solution)
        shadows = dict(zip(model.equations.state_names, self._solver.costates.along(solution)))
        return Path(
            rate, model.first_year, values, payoff, shadows,
            solution.value, solution.residual, concave, starts, failed,
        )  # fmt: skip

    def _scaling(self, model: Model, time: Time) -> Scaling:
        """Scales and curvature are measured again only for new parameters."""
        if self._usual is None or model is not self.model:
            self.model, self._scales = model, self._given_scales or scales_of(model)
            units = self.unknowns.units(model, self._scales)
            self._usual = Scaling.of(self.nlp, time, self._scales.payoff, units)
            self._curvature = curvature(self.nlp, units)
        return replace(self._usual, time=time)

    def _is_global(self, solution: Solution) -> bool:
        return is_global(self.nlp, self._curvature, solution.y)

    def _search(self, scaling: Scaling, guesses: Sequence[np.ndarray]) -> tuple[Solution, int, int]:
        """By the cheapest way that can be trusted. Also counts the starts, and the failed."""

        def start(guess: np.ndarray, barrier: float = LOOSE) -> Start:
            return Start(self.unknowns.vector(self.model, guess, scaling.usual), barrier)

        problem = (self.model, self._scales, self.horizon, scaling.time)
        if guesses:
            starts = [start(guess) for guess in guesses]
        elif near := self._from_neighbour(scaling):
            return near, 1, 0
        elif single := self._if_concave(plain := start(steady_guess(*problem)), scaling):
            return single, 1, 0
        elif (best := programmed_guess(*problem, self.constraints, self.terminal)) is not None:
            starts = [start(best, TIGHT), plain]
        else:
            starts = [plain, *(start(other, CLOSE) for other in other_guesses(*problem))]
        solution, failed = self._solver.solve(starts, scaling, concave=bool(guesses))
        return solution, len(starts), failed

    def _from_neighbour(self, scaling: Scaling) -> Solution | None:
        """The optimum of a neighbouring problem is a few Newton steps away."""
        if (last := self._neighbour) is None:
            return None
        if last.scaling.usual is scaling.usual:  # only the rate changed: a stock fades as it did
            scaling = replace(last.scaling, time=scaling.time)
        guess = Solution(last.x / last.scaling.units * scaling.units, last.y, scaling)
        found = self._solver.kkt.newton(guess, iterations=12)
        trusted = self.follows_local or self._is_global(found)
        return self._solver.costates.least(found) if trusted and found.residual < WARM else None

    def _if_concave(self, start: Start, scaling: Scaling) -> Solution | None:
        """One start is enough if it leads to multipliers at which the Lagrangian is concave."""
        terms = self._curvature[self.nlp.count :] * self.nlp.bridge.sense
        if (terms <= 0).all() and np.isfinite(self._curvature).all():
            with suppress(SolveError):  # Ipopt's "infeasible" is local, too
                found = self._solver.solve([start], scaling)[0]
                return found if self._is_global(found) else None
        return None
