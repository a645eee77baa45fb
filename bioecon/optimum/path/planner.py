"""Finding the optimal path of a model.

    search by simulation  ->  Ipopt on the Pyomo model  ->  Newton in current value  ->  audit

The search finds the highest peaks, and the units in which to work. `Solver` takes them to an exact
optimum of the program. In a sweep, each case starts from the peaks and the optimum of the last.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bioecon import limits
from bioecon.audit.optimum import Claim
from bioecon.audit.terms import Rejected
from bioecon.dynamics.scales import Scales, scales_along, scales_of
from bioecon.dynamics.shooting import Run
from bioecon.dynamics.ticks import INSIDE
from bioecon.errors import SolveError
from bioecon.model.model import Model, check_discount
from bioecon.numerics import tolerances
from bioecon.optimum.path import mesh
from bioecon.optimum.path.audited import faults_in, question_of, refusal
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.concavity import Concavity
from bioecon.optimum.path.continuation import WARM_STARTS, continued
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.nlp import Infeasible, Scaling, Solution, worth
from bioecon.optimum.path.programs import program_for
from bioecon.optimum.path.reading import path_of
from bioecon.optimum.path.search import DISTINCT, contenders, peaks_after, peaks_of
from bioecon.optimum.path.solver import Solver
from bioecon.optimum.path.trend_prices import with_trend_prices
from bioecon.optimum.path.unknowns import Unknowns
from bioecon.optimum.path.windows import Start
from bioecon.tables.text import log
from bioecon.workers import doing

# Ipopt's first barrier, for ever better guesses. A smaller one keeps it nearer to the guess.
LOOSE = 1e-2
NEAR = 1e-5
TIGHT = 1e-7
TIGHTEST = 1e-10
SHORTFALL = 1e-4  # of its value: a path that earns this much less than another is not the best
WARM = 10 * tolerances.EXACT  # the residual at which a neighbour's path has led to this one's
_WORSE = "Ipopt's best path earns less than one that was simulated. Try `policy`."
_STUCK = "Ipopt did not converge, though a feasible path exists. Try `policy`."


class Planner:
    """Solves one goal again and again, as the parameters and the discount rate change."""

    def __init__(
        self, goal: Goal, program: Unknowns | None = None, scales: Scales | None = None
    ) -> None:
        """A `program` that a user may have edited is solved as it stands. `scales` set units."""
        self.goal = goal
        self._scales = scales
        self._is_edited = program is not None
        self._program = program
        self._model: Model | None = None  # whose numbers were last in the program
        self._warm_starts: list[Solution] = []  # the last optima, oldest first
        self._was_global = False
        self._peaks: list[Run] = []  # of the last case that was searched

    def solve(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray] = (), barrier: float = LOOSE
    ) -> Path:
        """With `guesses` [variable, period], Ipopt starts from those and there is no search."""
        return self.solve_all(model, [rate], guesses, barrier)[0]

    def solve_all(
        self,
        model: Model,
        rates: Iterable[float],
        guesses: Sequence[np.ndarray] = (),
        barrier: float = LOOSE,
    ) -> list[Path]:
        """The optimal path at each rate. None is returned before it has passed the audit."""
        found = [self.unaudited(model, rate, guesses, barrier) for rate in rates]
        paths = [path for path, _ in found]
        for k, fault in faults_in(found, model, self.goal, self.program).items():
            log.debug("%s: a path is solved again, as %s.", model.name, fault)
            paths[k] = self._solved_again(model, *found[k])
        if self.goal.edges or self.goal.is_sketch:
            return paths
        return [refined(model, self.goal, path) for path in paths]

    def _solved_again(self, model: Model, failed: Path, claim: Claim) -> Path:
        """From a path that failed its audit, in its own units: poor ones hide a solver's errors."""
        self._warm_starts.clear()
        self._scales = None
        guess = np.array([*claim.series.values()])
        path, claim = self.unaudited(model, failed.discount, [guess], LOOSE)
        for fault in faults_in([(path, claim)], model, self.goal, self.program).values():
            raise Rejected(refusal(model, failed.discount, fault))
        return replace(path, starts=failed.starts)

    @property
    def program(self) -> Unknowns:
        assert self._program is not None
        return self._program

    def unaudited(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray] = (), barrier: float = LOOSE
    ) -> tuple[Path, Claim]:
        """The optimum, and what it claims. The solver's own form of it is kept as `solution`."""
        self._load(model, check_discount(rate))
        try:
            if guesses:
                solution, tried, failed = self._from_guesses(model, rate, guesses, barrier)
            else:
                solution, tried, failed = self._best(model, rate)
        except SolveError as error:
            raise type(error)(f"{model.name}, discount {rate:g}: {error}") from None
        self.solution = self.program.cleaned(solution)
        self._was_global = self._concavity.holds_at(self.solution.y)
        self._warm_starts = [*self._warm_starts[1 - WARM_STARTS :], solution]
        path, claim = path_of(
            self._solver, self.program, model, self.solution, self._was_global, tried, failed
        )
        if model.equations.trends:
            question = question_of(model, self.goal, self.program, self.goal.horizon)
            path = with_trend_prices(question, path, claim)
        return path, claim

    def _load(self, model: Model, rate: float) -> None:
        """Put this case's numbers in the program."""
        last = self._program
        if model is not self._model and not self._is_edited:
            self._program = program_for(model, self.goal, last)
        if self._program is not last or self._model is None:
            self._solver = Solver(self.program, self.goal.is_sketch)
            self._warm_starts.clear()
        if not self._is_edited:
            self.program.transcription.update(model, rate, self.goal)
        self.program.nlp.bridge.refresh()
        if model is not self._model:
            self._concavity = Concavity(self.program.nlp)
            del self._warm_starts[:-1]
            if self._warm_starts and not scales_of(model).is_like(self._measured):
                self._warm_starts.clear()  # their units would hide this case's errors
        self._model = model

    def _from_guesses(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray], barrier: float
    ) -> tuple[Solution, int, int]:
        """As `_best`. The other guesses are not needed if the first leads to a proof."""
        scaling = self._scaling(model, rate, guesses[0])
        starts = [self._start(model, guess, scaling, barrier) for guess in guesses]
        if len(starts) > 1 and self._concavity.may_hold():
            with suppress(SolveError):
                found, _ = self._solver.solve(starts[:1], scaling)
                if self._concavity.holds_at(found.y):
                    return found, 1, 0
        if barrier < LOOSE:
            with suppress(SolveError):  # beside a bound, a close start can leave Ipopt no room
                return self._solver.solve(starts, scaling)[0], len(starts), 0
        loose = [replace(start, barrier=LOOSE) for start in starts]
        found, failed = self._solver.solve(loose, scaling)
        return found, len(starts), failed

    def _best(self, model: Model, rate: float) -> tuple[Solution, int, int]:
        """The optimum, the starts that were tried, and those from which Ipopt failed.

        One start is enough if it leads to multipliers at which the Lagrangian is concave.
        """
        is_local = self.goal.starts == 1
        if self._was_global or is_local:
            for guess in continued(self._warm_starts, model.time(rate)):
                found = self._by_newton(guess)
                if found and (is_local or self._concavity.holds_at(found.y)):
                    return found, 1, 0
        if not (is_local or self._peaks) and self._concavity.may_hold():
            peaks = peaks_of(model, rate, replace(self.goal, starts=1))
            with suppress(SolveError):  # Ipopt's "infeasible" is local, too
                found, _ = self._from_peaks(model, rate, peaks, concave=True)
                if self._concavity.holds_at(found.y):
                    return found, 1, 0
        if self._peaks:
            peaks = peaks_after(model, rate, self.goal, self._peaks)
        else:
            peaks = peaks_of(model, rate, self.goal)
        self._peaks = peaks
        if found := self._beside_peak(model, rate, peaks):
            return found, self.goal.starts, 0
        found, failed = self._from_peaks(model, rate, peaks, concave=False)
        return found, self.goal.starts, failed

    def _by_newton(self, guess: Solution) -> Solution | None:
        found = self._solver.kkt.newton(guess, iterations=12)
        return self._solver.costates.least(found) if found.residual < WARM else None

    def _beside_peak(self, model: Model, rate: float, peaks: Sequence[Run]) -> Solution | None:
        """With the last case's multipliers, a clear winner is a few Newton steps from exact."""
        if not self._warm_starts or len(contenders(model, peaks)) != 1 or self.goal.edges:
            return None
        last = self._warm_starts[-1]
        scaling = replace(last.scaling, time=model.time(rate))
        start = self._start(model, peaks[0].series, scaling, TIGHT)
        found = self._by_newton(Solution(start.x, last.y, scaling))
        if found is None or self._falls_short(found, [start]):
            return None
        series = self.program.by_interval(self.program.read(model, found)[0])
        return found if peaks[0].distance(series) < DISTINCT else None

    def _from_peaks(
        self, model: Model, rate: float, peaks: Sequence[Run], concave: bool
    ) -> tuple[Solution, int]:
        """Ipopt's optimum from the highest peaks, and the number of starts from which it failed."""
        errors: list[SolveError] = []
        simulated: list[Start] = []
        for scaling, guesses, barrier in self._rounds(model, rate, peaks):
            starts = [self._start(model, guess, scaling, barrier) for guess in guesses]
            simulated = simulated or starts
            try:
                found, failed = self._solver.solve(starts, scaling, concave)
                if self._falls_short(found, simulated):
                    closer = [replace(simulated[0], barrier=TIGHTEST)]
                    found, failed = self._solver.solve(closer, scaling, concave)
                if not self._falls_short(found, simulated):
                    return found, failed + len(errors)
                errors.append(SolveError(_WORSE))
            except SolveError as error:
                errors.append(error)
        is_feasible = worth(self.program.nlp, simulated[0].x, scaling) > -np.inf
        raise SolveError(_STUCK) if is_feasible and isinstance(errors[0], Infeasible) else errors[0]

    def _rounds(
        self, model: Model, rate: float, peaks: Sequence[Run]
    ) -> Iterator[tuple[Scaling, list[np.ndarray], float]]:
        """Units, guesses and a barrier for each try: close to the peaks, loosely, and from rest.

        The last does not depend on the search, which unstable dynamics can defeat.
        """
        if peaks:
            own = self._scaling(model, rate, peaks[0].series)
            is_rough = model.time().is_continuous or peaks[0].is_penalised or self._is_edited
            yield own, [run.series for run in contenders(model, peaks)], NEAR if is_rough else TIGHT
            yield own, [run.series for run in peaks[:2]], LOOSE
        usual = scales_of(model)
        still = [*model.starting_values(model.values(), {}).values(), *usual.controls / 2]
        yield self._scaling(model, rate), [np.tile(np.c_[still], self.goal.horizon + 1)], LOOSE

    def _falls_short(self, found: Solution, starts: Sequence[Start]) -> bool:
        """Ipopt can leave a good start for a worse optimum, so a feasible start sets a floor."""
        nlp = self.program.nlp
        floor = max(worth(nlp, start.x, found.scaling) for start in starts)
        margin = SHORTFALL * max(abs(floor), found.scaling.payoff)
        return nlp.bridge.sense * found.value < floor - margin

    def _scaling(self, model: Model, rate: float, path: np.ndarray | None = None) -> Scaling:
        """In units read off a `path` [variable, period], or else in the model's usual ones."""
        program = self.program
        time = model.time(rate)
        scales = self._measured = scales_of(model)  # of the case for which units were last chosen
        if path is not None:
            scales = self._scales or scales_along(model, path, time.weight(self.goal.horizon))
        scaling = Scaling.of(program.nlp, time, scales.payoff, program.units(model, scales))
        if path is None:
            return scaling
        return scaling.grown_along(program.nlp, program.exact_vector(model, path))

    def _start(self, model: Model, guess: np.ndarray, scaling: Scaling, barrier: float) -> Start:
        return Start(self.program.vector(model, guess, scaling.usual), barrier)


@doing("Refining the mesh")
def refined(model: Model, goal: Goal, path: Path) -> Path:
    """A continuous path on finer meshes, each from the last one's, with how much that changed."""
    if path.dense_output is None or path.spent:
        return path
    coarse = np.array([path.dense_output.series[name][:, 0] for name in path.values])
    scales = scales_along(model, coarse, model.time(path.discount).weight(goal.horizon))
    sizes = dict(zip(path.values, scales.variables))
    until = goal.horizon * (0.8 if goal.is_cut else 1)  # a cut path's end is not used
    dense_output = replace(path.dense_output, value_error=0.0, state_error=0.0)
    moved = None
    for _ in range(mesh.ROUNDS):
        edges = mesh.refined(dense_output, sizes, moved, until)
        if edges is None or 3 * len(edges) * len(sizes) > limits.PROGRAM_VARIABLES:
            break
        sampled = dense_output.at(np.maximum(Collocation.points_of(edges) - INSIDE, 0))
        finer = Planner(replace(goal, edges=tuple(edges), is_sketch=False), scales=scales)
        try:
            found = finer.solve(model, path.discount, [np.array([sampled[n] for n in sizes])], NEAR)
        except SolveError:
            if moved is None:
                raise
            dense_output = replace(
                dense_output, is_stalled=True
            )  # the last mesh was solved, and its error is known
            break
        assert found.dense_output is not None
        moved = mesh.movement(dense_output, found.dense_output, sizes)
        moved[edges[:-1] >= until] = 0
        change = abs(found.npv - path.npv) / max(abs(found.npv), scales.payoff)
        dense_output = replace(
            found.dense_output, value_error=change, state_error=float(moved.max())
        )
        path = replace(found, starts=path.starts, failed_starts=path.failed_starts)
        if change <= mesh.VALUE and moved.max() <= mesh.STATES:
            moved[:] = 0
    return replace(path, dense_output=dense_output)
