"""Finds the optimal path of a model, and audits it.

    search by simulation  ->  Ipopt on the Pyomo model  ->  Newton in current value  ->  audit

The search finds the highest peaks, and the units in which to work. `Solver` takes them to an exact
optimum of the program. In a sweep, each case starts from the peaks and the optimum of the last.
In continuous time, the path is then solved again on finer meshes.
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
from bioecon.optimum.path.continuation import WARM_STARTS, predictions
from bioecon.optimum.path.dense_output import POINTS
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.nlp import Infeasible, Scaling, Solution, value_if_feasible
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
WARM_STEPS = 12  # in each pass of Newton's method, from a warm start
WARM_RESIDUAL = 10 * tolerances.EXACT  # below which those steps have reached this case's optimum
REFINED_SHARE = 0.8  # of a cut path's horizon, in which its mesh is refined; its end is not used
_WORSE = "Ipopt's best path earns less than one that was simulated. Try `policy`."
_STUCK = "Ipopt did not converge, though a feasible path exists. Try `policy`."


class Planner:
    """Solves one goal again and again, as the parameters and the discount rate change."""

    # Each of these is first set by the first solve.
    solution: Solution  # the last optimum, in the solver's own form
    _solver: Solver
    _concavity: Concavity
    _usual_scales: Scales  # of the model for which units were last chosen

    def __init__(
        self, goal: Goal, program: Unknowns | None = None, scales: Scales | None = None
    ) -> None:
        """Prepare to solve `goal`.

        A `program` that is given, which a user may have edited, is solved as it stands. `scales`
        that are given set the units, which would otherwise be read off a guess at the path.
        """
        self.goal = goal
        self._given_scales = scales
        self._is_edited = program is not None
        self._program = program
        # What earlier cases leave for the next.
        self._model: Model | None = None  # whose numbers were last in the program
        self._warm_starts: list[Solution] = []  # the last optima, oldest first
        self._was_global = False  # whether the last optimum was proved
        self._peaks: list[Run] = []  # of the last case that was searched

    @property
    def program(self) -> Unknowns:
        """The program that was given, or else that of the last case."""
        assert self._program is not None
        return self._program

    def solve(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray] = (), barrier: float = LOOSE
    ) -> Path:
        """Return the optimal path at one discount rate, as `solve_all` does for several."""
        return self.solve_all(model, [rate], guesses, barrier)[0]

    def solve_all(
        self,
        model: Model,
        rates: Iterable[float],
        guesses: Sequence[np.ndarray] = (),
        barrier: float = LOOSE,
    ) -> list[Path]:
        """Return the optimal path at each discount rate. Every one has passed the audit.

        With `guesses` [variable, period] there is no search: Ipopt starts from those, with that
        first `barrier`.
        """
        answers = [self.unaudited(model, rate, guesses, barrier) for rate in rates]
        paths = [path for path, _ in answers]
        for k, fault in faults_in(answers, model, self.goal, self.program).items():
            log.debug("%s: a path is solved again, as %s.", model.name, fault)
            failed, claim = answers[k]
            paths[k] = self._solve_again(model, failed, claim)
        if self.goal.edges or self.goal.is_sketch:
            return paths
        return [refined(model, self.goal, path) for path in paths]

    def _solve_again(self, model: Model, failed: Path, claim: Claim) -> Path:
        """Solve from a path that failed its audit, and raise `Rejected` if the new one fails too.

        The units are read off the failed path, because poor ones hide a solver's errors.
        """
        self._warm_starts.clear()
        self._given_scales = None
        guess = np.array([*claim.series.values()])
        path, claim = self.unaudited(model, failed.discount, [guess], LOOSE)
        faults = faults_in([(path, claim)], model, self.goal, self.program)
        if faults:
            raise Rejected(refusal(model, failed.discount, faults[0]))
        return replace(path, starts=failed.starts)

    def unaudited(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray] = (), barrier: float = LOOSE
    ) -> tuple[Path, Claim]:
        """Return the optimal path and its claim for the audit, and keep it as `solution`."""
        self._load(model, check_discount(rate))
        try:
            if guesses:
                solution, tried, failed = self._solve_from_guesses(model, rate, guesses, barrier)
            else:
                solution, tried, failed = self._solve_without_guesses(model, rate)
        except SolveError as error:
            raise type(error)(f"{model.name}, discount {rate:g}: {error}") from None
        self.solution = self.program.cleaned(solution)
        self._was_global = self._concavity.holds_at(self.solution.y)
        self._warm_starts.append(solution)
        del self._warm_starts[:-WARM_STARTS]
        path, claim = path_of(
            self._solver, self.program, model, self.solution, self._was_global, tried, failed
        )
        if model.equations.trends:
            question = question_of(model, self.goal, self.program, self.goal.horizon)
            path = with_trend_prices(question, path, claim)
        return path, claim

    def _load(self, model: Model, rate: float) -> None:
        """Put this case's numbers in the program, and drop the warm starts that do not suit it."""
        is_new_model = model is not self._model
        last_program = self._program
        if is_new_model and not self._is_edited:
            self._program = program_for(model, self.goal, last_program)
        if self._program is not last_program or self._model is None:
            self._solver = Solver(self.program, self.goal.is_sketch)
            self._warm_starts.clear()
        if not self._is_edited:
            self.program.transcription.update(model, rate, self.goal)
        self.program.nlp.bridge.refresh()
        if is_new_model:
            self._concavity = Concavity(self.program.nlp)
            del self._warm_starts[:-1]  # only optima of one model lie on a curve in the rate
            if self._warm_starts and not scales_of(model).is_like(self._usual_scales):
                self._warm_starts.clear()  # their units would hide this case's errors
        self._model = model

    def _solve_from_guesses(
        self, model: Model, rate: float, guesses: Sequence[np.ndarray], barrier: float
    ) -> tuple[Solution, int, int]:
        """Return Ipopt's optimum from `guesses`, with the numbers of starts tried and failed.

        The other guesses are not needed if the first leads to a proof of concavity.
        """
        scaling = self._scaling(model, rate, guesses[0])
        starts = [self._start(model, guess, scaling, barrier) for guess in guesses]
        if len(starts) > 1 and self._concavity.may_hold():
            with suppress(SolveError):
                solution, _ = self._solver.solve(starts[:1], scaling)
                if self._concavity.holds_at(solution.y):
                    return solution, 1, 0
        if barrier < LOOSE:
            with suppress(SolveError):  # beside a bound, a close start can leave Ipopt no room
                solution, _ = self._solver.solve(starts, scaling)
                return solution, len(starts), 0
        loose = [replace(start, barrier=LOOSE) for start in starts]
        solution, failed = self._solver.solve(loose, scaling)
        return solution, len(starts), failed

    def _solve_without_guesses(self, model: Model, rate: float) -> tuple[Solution, int, int]:
        """Return the optimum, with the numbers of starts tried and failed.

        Three methods are tried, the cheapest first. The first two use a single start, which is
        enough if the Lagrangian is then concave, or if only a local optimum is wanted.
        """
        # Newton's method, from a prediction by the earlier cases of a sweep.
        is_local = self.goal.starts == 1
        if self._was_global or is_local:
            for guess in predictions(self._warm_starts, model.time(rate)):
                solution = self._solve_by_newton(guess)
                if solution is not None and (is_local or self._concavity.holds_at(solution.y)):
                    return solution, 1, 0

        # Ipopt, from a search with one start.
        if not is_local and not self._peaks and self._concavity.may_hold():
            peaks = peaks_of(model, rate, replace(self.goal, starts=1))
            with suppress(SolveError):  # Ipopt's "infeasible" is local, too
                solution, _ = self._solve_from_peaks(model, rate, peaks, concave=True)
                if self._concavity.holds_at(solution.y):
                    return solution, 1, 0

        # The full search, which Newton's method or else Ipopt finishes.
        if self._peaks:
            peaks = peaks_after(model, rate, self.goal, self._peaks)
        else:
            peaks = peaks_of(model, rate, self.goal)
        self._peaks = peaks
        solution = self._polish_best_peak(model, rate, peaks)
        if solution is not None:
            return solution, self.goal.starts, 0
        solution, failed = self._solve_from_peaks(model, rate, peaks, concave=False)
        return solution, self.goal.starts, failed

    def _solve_by_newton(self, guess: Solution) -> Solution | None:
        """Return the KKT point that a few Newton steps reach from `guess`, or None."""
        solution = self._solver.kkt.newton(guess, iterations=WARM_STEPS)
        if solution.residual < WARM_RESIDUAL:
            return self._solver.costates.least(solution)
        return None

    def _polish_best_peak(self, model: Model, rate: float, peaks: Sequence[Run]) -> Solution | None:
        """Return the optimum beside the highest peak by Newton's method alone, or None.

        With the last case's multipliers, a clear winner is a few steps from exact. The result is
        kept only if it is still on that peak, and earns as much.
        """
        if not self._warm_starts or len(contenders(model, peaks)) != 1 or self.goal.edges:
            return None
        last = self._warm_starts[-1]
        scaling = replace(last.scaling, time=model.time(rate))
        start = self._start(model, peaks[0].series, scaling, TIGHT)
        solution = self._solve_by_newton(Solution(start.x, last.y, scaling))
        if solution is None or self._falls_short(solution, [start]):
            return None
        series, _ = self.program.read(model, solution)
        is_on_peak = peaks[0].distance(self.program.by_interval(series)) < DISTINCT
        return solution if is_on_peak else None

    def _solve_from_peaks(
        self, model: Model, rate: float, peaks: Sequence[Run], concave: bool
    ) -> tuple[Solution, int]:
        """Return Ipopt's optimum from the highest peaks, and the number of starts that failed.

        A round that ends in an error, or in a path worse than the first round's starts, counts as
        one failed start. If every round does, raise the first one's error.
        """
        errors: list[SolveError] = []
        first_starts: list[Start] = []
        for scaling, guesses, barrier in self._rounds(model, rate, peaks):
            starts = [self._start(model, guess, scaling, barrier) for guess in guesses]
            if not first_starts:
                first_starts = starts
            try:
                solution, failed = self._solver.solve(starts, scaling, concave)
                if self._falls_short(solution, first_starts):
                    closer = [replace(first_starts[0], barrier=TIGHTEST)]
                    solution, failed = self._solver.solve(closer, scaling, concave)
                if not self._falls_short(solution, first_starts):
                    return solution, failed + len(errors)
                errors.append(SolveError(_WORSE))
            except SolveError as error:
                errors.append(error)
        is_feasible = value_if_feasible(self.program.nlp, first_starts[0].x, scaling) > -np.inf
        if is_feasible and isinstance(errors[0], Infeasible):
            raise SolveError(_STUCK)
        raise errors[0]

    def _rounds(
        self, model: Model, rate: float, peaks: Sequence[Run]
    ) -> Iterator[tuple[Scaling, list[np.ndarray], float]]:
        """Yield the units, guesses and first barrier for each round of Ipopt.

        The first keeps close to the peaks, and the second does so loosely. The last holds the
        initial stock still. It does not depend on the search, which unstable dynamics can defeat.
        """
        if peaks:
            scaling = self._scaling(model, rate, peaks[0].series)
            # A simulated path may not quite meet the program's equations or limits.
            is_rough = model.time().is_continuous or peaks[0].is_penalised or self._is_edited
            barrier = NEAR if is_rough else TIGHT
            yield scaling, [run.series for run in contenders(model, peaks)], barrier
            yield scaling, [run.series for run in peaks[:2]], LOOSE
        controls = scales_of(model).controls / 2
        states = model.starting_values(model.values(), {}).values()
        standing_still = np.tile(np.c_[[*states, *controls]], self.goal.horizon + 1)
        yield self._scaling(model, rate), [standing_still], LOOSE

    def _falls_short(self, solution: Solution, starts: Sequence[Start]) -> bool:
        """Return whether `solution` earns clearly less than a feasible one of the `starts`.

        Ipopt can leave a good start for a worse local optimum.
        """
        nlp = self.program.nlp
        floor = max(value_if_feasible(nlp, start.x, solution.scaling) for start in starts)
        margin = SHORTFALL * max(abs(floor), solution.scaling.payoff_unit)
        return nlp.bridge.sense * solution.value < floor - margin

    def _scaling(self, model: Model, rate: float, guess: np.ndarray | None = None) -> Scaling:
        """Return a scaling read off a `guess` [variable, period], or else the model's usual one."""
        program = self.program
        time = model.time(rate)
        self._usual_scales = scales_of(model)
        if guess is None:
            scales = self._usual_scales
        elif self._given_scales is not None:
            scales = self._given_scales
        else:
            scales = scales_along(model, guess, time.weight(self.goal.horizon))
        scaling = Scaling.of(program.nlp, time, scales.payoff, program.units(model, scales))
        if guess is None:
            return scaling
        return scaling.grown_along(program.nlp, program.vector(model, guess))

    def _start(self, model: Model, guess: np.ndarray, scaling: Scaling, barrier: float) -> Start:
        return Start(self.program.starting_vector(model, guess, scaling.usual_units), barrier)


@doing("Refining the mesh")
def refined(model: Model, goal: Goal, path: Path) -> Path:
    """Return a continuous path solved again on ever finer meshes, each from the last solution.

    Its dense output records how much the last refinement changed the value and the states. If a
    mesh after the first refinement cannot be solved, the one before it is returned, marked as
    stalled. A path in discrete time, or one that was not followed to its end, is left as it is.
    """
    if path.dense_output is None or path.spent:
        return path
    by_interval = np.array([path.dense_output.series[name][:, 0] for name in path.values])
    scales = scales_along(model, by_interval, model.time(path.discount).weight(goal.horizon))
    sizes = dict(zip(path.values, scales.variables))
    until = goal.horizon * REFINED_SHARE if goal.is_cut else goal.horizon
    dense_output = replace(path.dense_output, value_error=0.0, state_error=0.0)
    moved = None
    for _ in range(mesh.MOST_ROUNDS):
        edges = mesh.finer_edges(dense_output, sizes, moved, until)
        if edges is None or POINTS * len(edges) * len(sizes) > limits.PROGRAM_VARIABLES:
            break
        sampled = dense_output.at(np.maximum(Collocation.points_of(edges) - INSIDE, 0))
        guess = np.array([sampled[name] for name in sizes])
        planner = Planner(replace(goal, edges=tuple(edges), is_sketch=False), scales=scales)
        try:
            finer = planner.solve(model, path.discount, [guess], NEAR)
        except SolveError:
            if moved is None:  # nothing is known of the first mesh's error
                raise
            dense_output = replace(dense_output, is_stalled=True)
            break

        assert finer.dense_output is not None
        moved = mesh.movement(dense_output, finer.dense_output, sizes)
        moved[edges[:-1] >= until] = 0
        value_error = abs(finer.npv - path.npv) / max(abs(finer.npv), scales.payoff)
        state_error = float(moved.max())
        dense_output = replace(finer.dense_output, value_error=value_error, state_error=state_error)
        path = replace(finer, starts=path.starts, failed_starts=path.failed_starts)
        if value_error <= mesh.VALUE and state_error <= mesh.STATES:
            moved[:] = 0  # only the intervals at switches and impulses are still to be cut
    return replace(path, dense_output=dense_output)
