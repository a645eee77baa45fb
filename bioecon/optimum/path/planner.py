"""Finding the optimal path of a model: build, scale, start, solve and read off."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.compile.tape import tape_of
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.errors import InputError, SolveError
from bioecon.model.equations import Constraint
from bioecon.model.model import Model, check_discount
from bioecon.model.variables import every_lag, lagged
from bioecon.optimum.path import solver
from bioecon.optimum.path import starts as guesses
from bioecon.optimum.path.bridge import Bridge
from bioecon.optimum.path.concavity import curvature, is_global
from bioecon.optimum.path.costates import Pricer
from bioecon.optimum.path.extinction import NOTHING
from bioecon.optimum.path.form import form_of
from bioecon.optimum.path.kkt import EXACT, Polisher
from bioecon.optimum.path.nlp import Solution, Staged
from bioecon.optimum.path.solver import Start
from bioecon.optimum.path.transcription import Builder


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
        self._given_scales = scales
        self.follows_local = False  # whether a local optimum, too, may start the next solve
        self.horizon, self.constraints, self.terminal = horizon, constraints, terminal
        self.builder = Builder(model, form_of(model, constraints), horizon, terminal, scrap)
        self.model, self._connected = model, False
        self._last: Solution | None = None
        self._scaled_for: Model | None = None

    def fits(self, model: Model) -> bool:
        """Whether `model` differs from this planner's in its numbers only."""
        return model is self.model or form_of(model, self.constraints) is self.builder.form

    def connect(self) -> None:
        """Read the Pyomo model as it now stands."""
        builder, bridge = self.builder, Bridge(self.builder.model)
        stages = np.zeros(len(bridge.variables), dtype=int)
        positive = np.zeros(len(stages), dtype=bool)
        self.places: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # years and positions in x
        for name in [*builder.equations.variable_names, *builder.form.lifted]:
            members = builder.parts[name]._data
            years = np.array(sorted(members), dtype=int)
            where = np.array([bridge.position[id(members[t])] for t in years], dtype=int)
            self.places[name] = years, where
            stages[where] = np.clip(years - (name in builder.states), 0, self.horizon - 1)
            positive[where] = name in builder.form.positive
        self.staged = Staged(
            bridge,
            stages,
            positive,
            [where for _, where in self.places.values()],
            len(builder.states),
            max(builder.form.lags.values(), default=0),
        )
        row = {id(constraint): k for k, constraint in enumerate(bridge.constraints)}
        dynamics = builder.model.dynamics
        self.polisher = Polisher(self.staged)
        self._pricer = Pricer(
            self.polisher,
            np.array([self.places[name][1][:-1] for name in builder.states]),
            np.array(
                [
                    [row.get(id(dynamics[n, t]), -1) for t in range(self.horizon)]
                    for n in builder.states
                ]
            ),
        )
        self._own = np.array([variable.value or 0.0 for variable in bridge.variables], dtype=float)
        self._connected, self._last, self._scaled_for = True, None, None

    def solve(
        self, model: Model, rate: float, given: Sequence[np.ndarray] = (), update: bool = True
    ) -> Path:
        """The optimal path. With guesses `given`, Ipopt starts from those alone."""
        if update:
            self.builder.update(model, check_discount(rate))
        if not self._connected:
            self.connect()
        self.model = model
        self.staged.bridge.refresh()
        self.staged.rho = model.time(rate).factor
        if model is not self._scaled_for:
            self._rescale(model)
        try:
            solution, starts, failed = self._search(model, given)
        except SolveError as error:
            raise SolveError(f"{model.name}, discount {rate:g}: {error}") from None
        concave = is_global(self.staged, self._curvature, solution.y)
        self._last = (
            replace(solution, x=solution.x / self.staged.units)
            if concave or self.follows_local
            else None
        )
        self.solution = solution
        return self._read(model, rate, solution, concave, starts, failed)

    def _rescale(self, model: Model) -> None:
        self.scales: Scales = self._given_scales or scales_of(model)
        units = np.where(self._own != 0, np.abs(self._own), 1.0)
        sizes = dict(zip(model.equations.variable_names, self.scales.variables))
        random = np.random.default_rng(0)
        sample = self._series(
            model, {n: size * random.uniform(0.1, 1, self.horizon + 1) for n, size in sizes.items()}
        )
        sizes |= {
            name: np.nanpercentile(np.abs(np.append(sample[name], 0)), 90) or 1.0
            for name in self.builder.form.lifted
        }
        for name, (_, where) in self.places.items():
            units[where] = sizes[name]
        self.staged.rescale(units, self.scales.payoff)
        self._curvature, self._scaled_for = curvature(self.staged), model

    def _search(self, model: Model, given: Sequence[np.ndarray]) -> tuple[Solution, int, int]:
        if given:
            solution, failed = solver.solve(
                self._pricer, [Start(self._vector(model, guess)) for guess in given]
            )
            return solution, len(given), failed
        if self._last is not None:  # a neighbouring problem's optimum is a few Newton steps away
            solution = self.polisher.polish(
                replace(self._last, x=self._last.x * self.staged.units), iterations=12
            )
            if solution.residual < 1e-10 and (
                self.follows_local or is_global(self.staged, self._curvature, solution.y)
            ):
                return self._pricer.least_multipliers(solution), 1, 0
        problem = (model, self.scales, self.horizon, self.staged.rho)
        plain = Start(self._vector(model, guesses.steady_guess(*problem)))
        terms = self._curvature[self.staged.count :] * self.staged.bridge.sense
        if (terms <= 0).all() and np.isfinite(self._curvature).all():  # one start may be enough
            with suppress(SolveError):  # Ipopt's "infeasible" is local, too
                single = solver.solve(self._pricer, [plain])[0]
                if is_global(self.staged, self._curvature, single.y):
                    return single, 1, 0
        programmed = guesses.programmed_guess(*problem, self.constraints, self.terminal)
        starts = [] if programmed is None else [Start(self._vector(model, programmed), 1e-7)]
        starts.append(plain)
        if programmed is None:
            starts += [
                Start(self._vector(model, other), 1e-3) for other in guesses.other_guesses(*problem)
            ]
        solution, failed = solver.solve(self._pricer, starts, concave=False)
        return solution, len(starts), failed

    def _series(self, model: Model, paths: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`paths`, each with an entry for every year and one more, and what follows from them."""
        form, values = self.builder.form, model.values()
        before = model.starting_values(values, form.lags)
        series = {**paths, **model.yearly(self.horizon + 1, needed=self.horizon)}
        for lag in every_lag(form.lags):
            later = series[lagged(lag.variable, lag.years - 1).name]
            series[lag.name] = np.append(before[lag.name], later[: self.horizon])
        for name, expression in {**form.inputs, **form.lifted}.items():
            series[name] = tape_of(expression).stacked(values.plus(series), (self.horizon + 1,))[0]
        return series

    def _vector(self, model: Model, guess: np.ndarray) -> np.ndarray:
        series = self._series(model, dict(zip(model.equations.variable_names, guess)))
        x, units = self._own.copy(), self.staged.usual_units
        for name, (years, where) in self.places.items():
            x[where] = np.nan_to_num(series[name][years], posinf=0, neginf=0)
        return np.where(
            self.staged.positive, np.maximum(x, 1e-9 * units), np.clip(x, -1e6 * units, 1e6 * units)
        )

    def _read(
        self, model: Model, rate: float, solution: Solution, concave: bool, starts: int, failed: int
    ) -> Path:
        staged, bridge = self.staged, self.staged.bridge
        # Rounding dust on a bound is shown as the bound itself.
        dust = np.where(staged.positive, 2 * NOTHING, EXACT) * staged.units
        on_bound = solution.x - bridge.lower < dust
        x = np.where(on_bound, bridge.lower, solution.x)
        found = {name: np.zeros(self.horizon + 1) for name in self.places}
        for name, (years, where) in self.places.items():
            found[name][years] = x[where]
        series = self._series(model, {name: found[name] for name in model.equations.variable_names})
        for name in self.builder.form.lifted:  # the solver's own value has no cancellation in it
            series[name][self.places[name][0]] = x[self.places[name][1]]
        payoff = tape_of(self.builder.form.payoff).stacked(
            model.values().plus(series), (self.horizon + 1,)
        )[0]
        return Path(
            discount=rate,
            first_year=model.first_year,
            values={
                n: found[n][: self.horizon + (n in self.builder.states)]
                for n in model.equations.variable_names
            },
            payoff=payoff[:-1] + 0.0,
            shadows=dict(zip(self.builder.states, self._pricer.shadow_prices(solution))),
            npv=solution.value,
            residual=solution.residual,
            is_global=concave,
            starts=starts,
            failed_starts=failed,
        )
