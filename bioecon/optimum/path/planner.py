"""Finding the optimal path of a model.

`Transcription` writes it as a Pyomo model, and `Unknowns` reads that back as a nonlinear program.
The planner scales the program and chooses where to start; `Solver` does the rest.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.audit.optimum import Claim, faults_of
from bioecon.audit.path import Question
from bioecon.audit.terms import Rejected
from bioecon.dynamics.scales import Scales, scales_along, scales_of
from bioecon.dynamics.ticks import INSIDE
from bioecon.errors import InputError, SolveError
from bioecon.model.equations import Constraint
from bioecon.model.model import Model, check_discount
from bioecon.model.time import Continuous, Time
from bioecon.numerics import tolerances
from bioecon.optimum.path import mesh
from bioecon.optimum.path.audited import head_of, prices_of, timeline_of
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.concavity import curvatures, is_global
from bioecon.optimum.path.continuation import TRAIL, continued
from bioecon.optimum.path.flow import Flow
from bioecon.optimum.path.form import form_of
from bioecon.optimum.path.nlp import Scaling, Solution, worth
from bioecon.optimum.path.solver import Solver
from bioecon.optimum.path.starts import (
    feedback_guess,
    other_guesses,
    programmed_guess,
    steady_guess,
)
from bioecon.optimum.path.transcription import Transcription
from bioecon.optimum.path.unknowns import Unknowns
from bioecon.optimum.path.windows import Start
from bioecon.tables.text import log

# Ipopt's first barrier: for a rough guess, for one whose pattern matters, and for a near optimum.
LOOSE, CLOSE, NEAR, TIGHT, TIGHTEST = 1e-2, 1e-3, 1e-5, 1e-7, 1e-10
SHORTFALL = 1e-4  # of its value: a path that earns this much less than another is not the best
WARM = 10 * tolerances.EXACT  # the residual at which a neighbour's path has led to this one's


@dataclass(frozen=True)
class Path:
    discount: float
    values: Mapping[str, np.ndarray]  # states have one more year than controls
    payoff: np.ndarray
    shadows: Mapping[str, np.ndarray]
    npv: float
    residual: float
    is_global: bool  # proved
    by_grid: bool  # whether one start was the best path on a grid of all stocks
    starts: int
    failed_starts: int
    flow: Flow | None = None  # in continuous time; a period's `payoff` is then its present value
    spent: int | None = None  # the period from which it is not followed, as every stock has faded

    @property
    def horizon(self) -> int:
        return len(self.payoff)

    @property
    def decided(self) -> dict[str, np.ndarray]:
        """`values` in the years that have a decision."""
        return {name: series[: self.horizon] for name, series in self.values.items()}


def check_horizon(model: Model, horizon: int, rates: Sequence[float]) -> int:
    time = model.time(max(rates))
    limits.count("the horizon", horizon // time.steps, limits.YEARS)
    points = 3 * max(time.pace // 8, 1) if isinstance(time, Continuous) else 1
    if horizon * points * len(model.equations.variables) > limits.PROGRAM_VARIABLES:
        raise InputError(
            f"the program would have over {limits.PROGRAM_VARIABLES:,} variables. Shorten the "
            "horizon."
        )
    longest = time.years(time.longest_horizon)
    if horizon > time.longest_horizon:
        raise InputError(
            f"at a discount rate of {max(rates):g} the horizon can be at most {longest:,.0f} "
            "years. Shorten it."
        )
    return horizon


def _refusal(model: Model, rate: float, fault: str) -> Rejected:
    return Rejected(
        f"{model.name}, discount {rate:g}: the path that was found fails its audit: {fault}. "
        "Give each control a `max`, or the stock a `scrap` value, or try a shorter `horizon`."
    )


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
        edges: np.ndarray | None = None,
    ) -> None:
        """In continuous time the mesh is refined, unless its `edges` are given."""
        self.model, self.horizon, self._given_scales = model, horizon, scales
        self.constraints, self.terminal = constraints, terminal
        form = form_of(model, constraints)
        self._scrap, self.refines, time = scrap, edges is None, model.time()
        if isinstance(time, Continuous):
            edges = mesh.first_mesh(time, horizon) if edges is None else edges
            self.transcription: Transcription = Collocation(model, form, edges, terminal, scrap)
        else:
            self.transcription = Transcription(model, form, np.arange(horizon + 1), terminal, scrap)
        self.follows_local = False  # whether a local optimum, too, may start the next solve
        self.until_spent = False  # see `Solver`
        self.rests: Callable[[Model, float], Sequence[np.ndarray]] = lambda *_: ()  # steady states
        self._connected = self._by_grid = False
        self._is_cut = not scrap and terminal is None  # whether it stands for a longer path

    def fits(self, model: Model) -> bool:
        """Whether `model` differs from this planner's in its numbers only."""
        if model is self.model:
            return True
        has_form = form_of(model, self.constraints) is self.transcription.form
        return has_form and self.transcription.has_branches_of(model)

    def connect(self) -> None:
        """Read the Pyomo model as it now stands."""
        self.unknowns = Unknowns(self.transcription)
        self.nlp, self._connected = self.unknowns.nlp, True
        self._solver = Solver(self.nlp, self.unknowns.equations, self.until_spent)
        self._trail: list[Solution] = []  # the last optima, if the next may start from them
        self._usual: Scaling | None = None

    def solve(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray] = (), barrier: float = LOOSE
    ) -> Path:
        """The optimal path. With `guesses` [variable, year], Ipopt starts from those alone."""
        return self.solve_all(model, [rate], guesses, barrier)[0]

    def solve_all(
        self,
        model: Model,
        rates: Iterable[float],
        guesses: Sequence[np.ndarray] = (),
        barrier: float = LOOSE,
    ) -> list[Path]:
        """The optimal path at each rate. None is returned before it has passed the audit."""
        paths, claims = [], []
        for rate in rates:
            self.transcription.update(model, check_discount(rate))
            path, claim = self._unaudited(model, rate, guesses, barrier)
            paths.append(path)
            claims.append(claim)
        for k, fault in self._faults(model, paths, claims).items():
            log.debug("%s: a path is solved again, as %s.", model.name, fault)
            paths[k] = self._solved_again(model, paths[k], guesses, barrier)
        return [self.refined(path) if self._needs_refining(path) else path for path in paths]

    def solve_edited(self, model: Model, rate: float) -> Path:
        """For the Pyomo model as a user has left it. The solution is put in its variables."""
        from bioecon.audit.edited import need_optimal

        self.connect()
        path, _ = self._unaudited(model, rate, (), LOOSE)
        for variable, value in zip(self.nlp.bridge.variables, self.solution.x.tolist()):
            variable.set_value(value, skip_validation=True)
        try:
            need_optimal(self.transcription.model, path.npv)
        except Rejected as fault:
            raise _refusal(model, rate, str(fault)) from None
        return path

    def _needs_refining(self, path: Path) -> bool:
        return path.flow is not None and self.refines and path.spent is None

    def _faults(
        self, model: Model, paths: Sequence[Path], claims: Sequence[Claim]
    ) -> dict[int, str]:
        program = self.transcription

        def question(periods: int, terminal: Mapping[sp.Symbol, float] | None) -> Question:
            timeline = timeline_of(program, model, periods)
            return Question(model, timeline, self.constraints, terminal, self._scrap)

        if not self.until_spent:
            return faults_of(question(self.horizon, self.terminal), claims, self._is_cut)
        found = {}
        for k, (path, claim) in enumerate(zip(paths, claims)):
            claim = head_of(claim, program, path.spent) if path.spent else claim
            asked = question(path.spent or self.horizon, self.terminal)
            for fault in faults_of(asked, [claim], self._is_cut).values():
                found[k] = fault
        return found

    def _solved_again(
        self, model: Model, failed: Path, guesses: Sequence[np.ndarray], barrier: float
    ) -> Path:
        """In units read off a path that failed its audit, as poor ones hide a solver's errors."""
        rate, given = failed.discount, self._given_scales
        self._given_scales = scales_along(self._scales, failed.values, failed.payoff)
        self.transcription.update(model, rate)
        self.connect()
        try:
            path, claim = self._unaudited(model, rate, guesses, barrier)
        finally:
            self._given_scales, self._connected = given, False
        for fault in self._faults(model, [path], [claim]).values():
            raise _refusal(model, rate, fault)
        return path

    def _unaudited(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray], barrier: float
    ) -> tuple[Path, Claim]:
        if not self._connected:
            if self._is_cut:
                self.transcription.cap_last_year((self._given_scales or scales_of(model)).controls)
            self.connect()
        self.nlp.bridge.refresh()
        scaling = self._scaling(model, model.time(rate))
        try:
            solution, starts, failed = self._search(scaling, guesses, barrier)
        except SolveError as error:
            raise SolveError(f"{model.name}, discount {rate:g}: {error}") from None
        solution = self.unknowns.cleaned(solution)
        concave = self._is_global(solution)
        self.solution = solution
        self._trail = [*self._trail[1 - TRAIL :], solution] * (concave or self.follows_local)
        series, earned = self.unknowns.read(model, solution)
        duals = np.append(self.duals() * self.nlp.bridge.sense, np.nan)[self.unknowns.dynamics]
        claim = Claim(rate, series, earned, solution.value, prices_of(self.transcription, duals))
        values, payoff, shadows, flow = self._read(model, solution, series, earned, duals)
        path = Path(
            rate, values, payoff, shadows,
            solution.value, solution.residual, concave, self._by_grid, starts, failed, flow,
            solution.spent,
        )  # fmt: skip
        return path, claim

    def _read(
        self,
        model: Model,
        solution: Solution,
        values: dict[str, np.ndarray],
        payoff: np.ndarray,
        duals: np.ndarray,
    ) -> tuple[dict[str, np.ndarray], np.ndarray, dict[str, np.ndarray], Flow | None]:
        """The variables, payoffs and shadow prices by period, and any flow between."""
        states = model.equations.state_names
        flow, time, program = None, solution.scaling.time, self.transcription
        if isinstance(program, Collocation):
            flow = program.flow(model, values, duals, time, self._scales)
            values, payoff = flow.at(np.arange(self.horizon + 1)), program.earned(payoff, time)
            prices = [values.pop(f"shadow_{name}")[:-1] for name in states]
        else:
            payoff, prices = payoff[:-1], [*self._solver.costates.along(solution)]
        values = {
            n: values[n] if n in states else values[n][:-1] for n in model.equations.variable_names
        }
        return values, payoff, dict(zip(states, prices)), flow

    def refined(self, path: Path) -> Path:
        """Solve on finer meshes, each from the last one's path, and note how much that changed."""
        model, scales, moved = self.model, self._scales, None
        sizes = {
            name: max(size, np.abs(path.values[name]).max() * (name in path.shadows))
            for name, size in zip(path.values, scales.variables)
        }
        until = self.horizon * (0.8 if self._is_cut else 1)  # a cut path's end is not used
        errors = {"value_error": 0.0, "state_error": 0.0}
        for _ in range(mesh.ROUNDS):
            assert path.flow is not None
            edges = mesh.refined(path.flow, sizes, moved, until)
            if edges is None or 3 * len(edges) * len(sizes) > limits.PROGRAM_VARIABLES:
                break
            finer = Planner(
                model, self.horizon, self.constraints, self.terminal, self._scrap, scales, edges
            )
            assert isinstance(finer.transcription, Collocation)
            sampled = path.flow.at(np.maximum(finer.transcription.times - INSIDE, 0))
            found = finer.solve(
                model, path.discount, [np.array([sampled[n] for n in sizes])], barrier=NEAR
            )
            assert found.flow is not None
            moved = mesh.movement(path.flow, found.flow, sizes)
            moved[edges[:-1] >= until] = 0
            change = abs(found.npv - path.npv) / max(abs(found.npv), scales.payoff)
            errors = {"value_error": change, "state_error": float(moved.max())}
            searched = {
                name: getattr(path, name) for name in ("by_grid", "starts", "failed_starts")
            }
            path = replace(found, **searched)
            moved *= change > mesh.VALUE or moved.max() > mesh.STATES
        return replace(path, flow=path.flow and replace(path.flow, **errors))  # type: ignore[arg-type]

    def _scaling(self, model: Model, time: Time) -> Scaling:
        """Scales and curvature are measured again only for new parameters."""
        if self._usual is None or model is not self.model:
            self.model, self._scales = model, self._given_scales or scales_of(model)
            units = self.unknowns.units(model, self._scales)
            self._usual = Scaling.of(self.nlp, time, self._scales.payoff, units)
            self._curvature = curvatures(self.nlp)
        return replace(self._usual, time=time)

    def _is_global(self, solution: Solution) -> bool:
        return is_global(self.nlp, self._curvature, solution.y)

    def _search(
        self, scaling: Scaling, guesses: Sequence[np.ndarray], given_barrier: float
    ) -> tuple[Solution, int, int]:
        """By the cheapest way that can be trusted. Also counts the starts, and the failed."""

        def start(guess: np.ndarray, barrier: float = LOOSE) -> Start:
            return Start(self.unknowns.vector(self.model, guess, scaling.usual), barrier)

        problem, self._by_grid = (self.model, self._scales, self.horizon, scaling.time), False
        # In continuous time a grid's path, which is by years, is only a rough guess.
        near_barrier, order = (CLOSE, -1) if scaling.time.is_continuous else (TIGHT, 1)
        if guesses:
            starts = [start(guess, given_barrier) for guess in guesses]
        elif near := self._from_neighbour(scaling):
            return near, 1, 0
        elif single := self._if_concave(plain := start(steady_guess(*problem)), scaling):
            return single, 1, 0
        elif (best := programmed_guess(*problem, self.constraints, self.terminal)) is not None:
            starts, self._by_grid = [start(best, near_barrier), plain][::order], True
        else:
            starts = [plain, *(start(other, CLOSE) for other in other_guesses(*problem))]
            best = (
                None
                if self.terminal
                else feedback_guess(
                    self.model, self.horizon, scaling.time, self.constraints, self._is_cut
                )
            )
            if best is not None:
                starts, self._by_grid = [start(best, near_barrier), *starts], True
            else:
                rests = self.rests(self.model, scaling.time.rate)
                starts += [start(np.tile(x[:, None], self.horizon + 1), CLOSE) for x in rests]
        if guesses:
            solution, failed = self._solver.solve(starts, scaling)
        else:
            solution, failed = self._no_worse(starts, scaling)
        return solution, len(starts), failed

    def _no_worse(self, starts: Sequence[Start], scaling: Scaling) -> tuple[Solution, int]:
        """Ipopt can leave a good start for a worse optimum, so a feasible start sets a floor."""
        worths = [worth(self.nlp, one.x, scaling) for one in starts]
        floor, best = max(worths), starts[int(np.argmax(worths))]
        floor -= SHORTFALL * max(abs(floor), scaling.payoff)
        for tried in (starts, [replace(best, barrier=TIGHTEST)]):
            try:
                solution, failed = self._solver.solve(tried, scaling, concave=False)
            except SolveError as error:
                if floor == -np.inf:
                    raise
                reason = str(error)
                if reason.startswith("no feasible"):
                    reason = "Ipopt did not converge, though a feasible path exists. Try `policy`."
                continue
            if not self.nlp.bridge.sense * solution.value < floor:
                return solution, failed
            reason = "Ipopt's best path earns less than one that was simulated. Try `policy`."
        raise SolveError(reason)

    def duals(self) -> np.ndarray:
        """For the last solution: how much the objective rises with each constraint's bound."""
        scaling, count = self.solution.scaling, self.nlp.count
        weights = scaling.weights(self.nlp.row_weight_stages[:count]) * scaling.levels[0]
        weights = weights * self.nlp.row_shares
        return (
            self.nlp.bridge.sense
            * self.solution.y
            * weights
            * scaling.payoff
            / scaling.rows[:count]
        )

    def _from_neighbour(self, scaling: Scaling) -> Solution | None:
        """The optimum of a neighbouring problem is a few Newton steps away."""
        for guess in continued(self._trail, scaling):
            found = self._solver.kkt.newton(guess, iterations=12)
            if found.residual < WARM and (self.follows_local or self._is_global(found)):
                return self._solver.costates.least(found)
        return None

    def _if_concave(self, start: Start, scaling: Scaling) -> Solution | None:
        """One start is enough if it leads to multipliers at which the Lagrangian is concave."""
        terms = self._curvature[self.nlp.count :] * self.nlp.bridge.sense
        if (terms <= 0).all() and np.isfinite(self._curvature).all():
            with suppress(SolveError):  # Ipopt's "infeasible" is local, too
                found = self._solver.solve([start], scaling)[0]
                return found if self._is_global(found) else None
        return None
