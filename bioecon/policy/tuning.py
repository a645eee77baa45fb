"""The search for the values in a rule that earn most, within limits on its measures.

Every candidate meets the same random numbers, so the search is over a fixed function. That function
has steps, since a chance is a count, so it is searched without derivatives: a Sobol scan, and then
differential evolution from the best of it. The winner is flattered by those numbers, and is
measured again on others.
"""

import math
import re
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint, differential_evolution
from scipy.stats import qmc

from bioecon import defaults, limits
from bioecon.compile.tape import tape_of
from bioecon.dynamics.landmarks import LANDMARKS, with_landmarks
from bioecon.errors import InputError, SolveError, joined, listing, located, quote, unknown
from bioecon.model.equations import Constraint, read_constraints
from bioecon.model.expression import Text
from bioecon.model.shocks import BLOCK
from bioecon.model.variables import internal, names_in
from bioecon.numerics import tolerances
from bioecon.output.terminal import number
from bioecon.policy.cases import Case
from bioecon.policy.free import Free, ranges_of, tuned_scenario, with_free
from bioecon.policy.measures import (
    CERTAIN_MEASURES,
    MEASURES,
    YEARLY,
    Block,
    ReferencePoints,
    add_sums,
    measure_block,
    needs_unfished_size,
    reference_points_of,
    summarise,
)
from bioecon.policy.outcomes import Span, outcomes
from bioecon.policy.procedures.loop import Procedure
from bioecon.policy.protocol import NoValue
from bioecon.policy.replicates import replicates_for
from bioecon.policy.rules import free_value
from bioecon.policy.scenarios import managed_years
from bioecon.policy.setting import Setting
from bioecon.policy.zones import read_collapse
from bioecon.workers import blocks_of, progress

SEARCH_BLOCKS = 2**32  # the search's random numbers start here, far past any that are reported
# Finite stand-ins for infinity, so that candidates can always be ranked.
INFINITE_SLACK = 1e100  # negated, it is also the slack of a limit that cannot be measured
WIDEST_SLACK = 1e30  # that counts in a limit's scale, beside which an infinite one is still vast
VIOLATION_WITHOUT_VALUE = 1e200  # of a candidate whose aim is not finite

# From a candidate's free values to how far it is from keeping the limits; 0 if it keeps them.
Violation = Callable[[np.ndarray], float]


class Effort(NamedTuple):
    """The size of a search."""

    scanned: int  # Sobol points for each free value
    population: int  # members of the differential evolution for each free value
    generations: int
    replicates: int  # by default


FOR_A_RULE = Effort(64, 8, 60, defaults.REPLICATES)
FOR_A_PROCEDURE = Effort(16, 6, 25, 1000)  # it stops the compiled loop each year
WITH_REFITS = Effort(8, 6, 8, 500)  # each candidate then takes about a second


def _effort_for(procedure: Procedure | None) -> Effort:
    if procedure is None:
        return FOR_A_RULE
    return WITH_REFITS if procedure.assesses else FOR_A_PROCEDURE


class _SearchBlock(NamedTuple):
    """A block of the replicates that every candidate meets."""

    prepared: ChainMap[str, Any]  # the inputs of the projection
    size: int
    reference_points: ReferencePoints | None  # only if a limit names a measure that needs them


class Tuner:
    """The search for a rule's best free values in one case.

    Making one checks the request, compiles the rule and draws the random numbers. `search` does the
    work, and sets `limits`, `without_value` and `used_all_generations`.
    """

    def __init__(
        self,
        case: Case,
        rule: Any,
        free: Free,
        require: Sequence[str],
        horizon: int | None,
        replicates: int | None,
        seed: int,
        collapse: Text,
    ) -> None:
        """Take the arguments of `Problem.tune`."""
        model = case.truth
        self.case = case
        self.model = model
        self.horizon = managed_years(model, horizon)
        self.collapse = read_collapse(model, collapse)
        scenario = with_free(tuned_scenario(model, rule), free)
        self.ranges = ranges_of(model, scenario, free)

        # The usual number of replicates depends on the kind of rule. So the rule is compiled first,
        # for one replicate or none, which settles whether the runs are random.
        provisional = replicates_for(model, replicates, seed, usual=1)
        one_run = replace(provisional, count=min(provisional.count, 1))
        with located("`rule`"):
            compiled = Setting(case, self.horizon, one_run).compile(scenario, list(free))
        self.knows = compiled.knows
        self._projection = compiled.projection
        self.effort = _effort_for(self._projection.procedure)
        self.replicates = replicates_for(model, replicates, seed, self.effort.replicates)
        if self.effort is WITH_REFITS and replicates is None and model.spec.risk.replicates is None:
            affordable = min(self.replicates.count, self.effort.replicates)
            self.replicates = replace(self.replicates, count=affordable)
        work = self.replicates.runs * self.horizon
        limits.count("replicates times years", work, limits.TUNED_YEARS)

        self.aim = "mean_harvest" if model.equations.payoff is None else "npv"  # to be maximised
        self._requirements = require
        self._blocks = self._draw_blocks(seed)
        self._tried: dict[tuple[float, ...], dict[str, float]] = {}  # measures, by free values
        self.limits: list[Constraint] = []
        self.without_value: list[str] = []  # why the rule failed, for each candidate that it did
        self.used_all_generations = False  # whether the search used all its generations

    def _draw_blocks(self, seed: int) -> list[_SearchBlock]:
        """Return the search's replicates, whose random numbers no other command uses."""
        projection = self._projection
        words = set(re.findall(r"\w+", " ".join(self._requirements)))
        needs_every_year = not words.isdisjoint(YEARLY)
        blocks = []
        for block, size in blocks_of(self.replicates.runs, BLOCK):
            noise = projection.noise(seed, SEARCH_BLOCKS + block, size)
            points = reference_points_of(projection, noise) if needs_every_year else None
            blocks.append(_SearchBlock(projection.prepare(noise), size, points))
        return blocks

    def search(self) -> pd.DataFrame:
        """Search the ranges, and return a row for every candidate that was tried, the best first.

        Raise SolveError if none has a finite value, or if none keeps the limits.
        """
        low, high = np.array(list(self.ranges.values())).T
        scanned = self._scan(low, high)
        self.limits = self._read_limits(list(scanned[0]))
        violation = self._violation_function(scanned)
        generations = self._evolve(low, high, violation)
        self.used_all_generations = generations >= self.effort.generations
        return self._table_of_candidates(violation)

    def _scan(self, low: np.ndarray, high: np.ndarray) -> list[dict[str, float]]:
        """Measure Sobol's points in the box, and its far corner. Return those with a finite aim."""
        dimensions = len(low)
        # Sobol's points are evenly spread only in powers of two.
        count = 2 ** math.ceil(math.log2(self.effort.scanned * dimensions))
        sobol = qmc.Sobol(dimensions, scramble=False).random(count)
        shares = np.vstack([sobol, np.ones(dimensions)])
        points = low + shares * (high - low)
        scanned = [self._measure(point) for point in progress(points, len(points), "Scanning")]
        finite = [measures for measures in scanned if self._has_finite_aim(measures)]
        if not finite:
            why = self.without_value[0] if self.without_value else "Change `free`."
            raise SolveError(
                f"{self.model.name}: no candidate has a finite value. {why[0].upper()}{why[1:]}"
            )
        return finite

    def _has_finite_aim(self, measures: Mapping[str, float]) -> bool:
        return bool(np.isfinite(measures.get(self.aim, np.nan)))

    def _read_limits(self, measures: Sequence[str]) -> list[Constraint]:
        """Parse the requirements as inequalities in these `measures`, parameters and landmarks."""
        names = {name: internal(name) for name in measures} | LANDMARKS
        unavailable = set(MEASURES) - set(measures)
        with located("`require`"):
            for text in self._requirements:
                unmeasured = set(re.findall(r"\w+", text)) & unavailable
                if unmeasured:
                    name = min(unmeasured)
                    raise InputError(
                        f"{name} is not measured here. It needs "
                        f"{_what_it_needs(name, self.replicates.count)}."
                    )
            constraints = read_constraints(self._requirements, self.model.scope(names))
            allowed = {*self.model.equations.names.constants, *map(str, names.values())}
            for limit in constraints:
                not_allowed = names_in(limit.expression) - allowed
                if not_allowed:
                    raise unknown("measure", min(not_allowed), measures)
                if limit.equality:
                    raise InputError(f"{quote(limit.text)} cannot be met exactly. Use <= or >=.")
            return [
                replace(limit, expression=with_landmarks(self.model, limit.expression))
                for limit in constraints
            ]

    def _violation_function(self, scanned: Sequence[Mapping[str, float]]) -> Violation:
        """Return the function that measures how far a candidate is from keeping the limits.

        It sums each limit's shortfall, over the range of that limit's slack in the scan. It adds
        the failed runs beyond the fewest in the scan: those are left out of the means, which must
        not count in a candidate's favour.
        """
        fewest_failed = min(measures.get("failed", 0) for measures in scanned)
        slacks = [np.clip(self.slacks(row), -WIDEST_SLACK, WIDEST_SLACK) for row in scanned]
        spreads = np.ptp(slacks, axis=0)
        scales = np.where(spreads > 0, spreads, 1)

        def violation(values: np.ndarray) -> float:
            measures = self._measure(values)
            if not self._has_finite_aim(measures):
                return VIOLATION_WITHOUT_VALUE
            shortfalls = np.maximum(-self.slacks(measures), 0) / scales
            return shortfalls.sum() + max(measures.get("failed", 0) - fewest_failed, 0)

        return violation

    def _rank(self, violation: Violation) -> list[tuple[float, ...]]:
        """Return every candidate's free values, by least violation and then greatest aim."""
        scores = {
            values: (violation(np.array(values)), -measures.get(self.aim, 0))
            for values, measures in list(self._tried.items())
        }
        return sorted(scores, key=lambda values: scores[values])

    def _evolve(self, low: np.ndarray, high: np.ndarray, violation: Violation) -> int:
        """Run differential evolution from the best candidates. Return the generations it took."""
        generations = self.effort.generations
        bar = progress(range(generations), generations, "Searching")
        population = self._rank(violation)[: self.effort.population * len(low)]
        result = differential_evolution(
            lambda values: -self._measure(values)[self.aim],
            list(zip(low, high)),
            constraints=NonlinearConstraint(violation, -np.inf, 0),
            init=np.array(population),
            maxiter=generations,
            tol=tolerances.TRACE,
            polish=False,
            rng=0,
            callback=lambda *_: next(bar, None) is None,  # advances the bar in each generation
        )
        list(bar)  # runs the bar to its end, which takes it off the screen
        return result.nit

    def _table_of_candidates(self, violation: Violation) -> pd.DataFrame:
        """Return every candidate, the best first. Raise SolveError if none keeps the limits."""
        ranked = self._rank(violation)
        table = pd.DataFrame([self._tried[values] for values in ranked])
        table["allowed"] = [violation(np.array(values)) == 0 for values in ranked]
        if not table["allowed"][0]:
            nearest = listing(
                f"{name} = {table[name][0]:.4g}" for name in (*self.ranges, *self.limited)
            )
            raise SolveError(
                f"{self.model.name}: no values that were tried meet `require`. The nearest has "
                f"{nearest}. Widen `free`, or ask for less."
            )
        return table

    def _measure(self, values: np.ndarray) -> dict[str, float]:
        """Return a candidate's free values and its measures, on the search's random numbers.

        Each candidate is run only once. One whose rule has no value in some year has no measures.
        """
        key = tuple(values)
        if key in self._tried:
            return self._tried[key]
        free = dict(zip(self.ranges, key))
        inputs = {free_value(name).name: value for name, value in free.items()}
        self._tried[key] = free
        try:
            blocks = [self._run_block(inputs, block) for block in self._blocks]
        except NoValue as error:
            self.without_value.append(str(error))
        else:
            sums = add_sums([block.sums for block in blocks])
            kept = np.hstack([block.kept for block in blocks])
            measures, _ = summarise(self._projection, sums, kept, self.replicates.count)
            self._tried[key] |= self._usable(measures)
        return self._tried[key]

    def _run_block(self, inputs: Mapping[str, float], block: _SearchBlock) -> Block:
        """Run one block of replicates, with a candidate's free values as further `inputs`."""
        projection = self._projection
        prepared, size, points = block
        prepared, decisions = projection.with_decisions(prepared.new_child(dict(inputs)), size)
        return measure_block(
            projection, prepared, decisions, size, self.collapse, points, self.horizon
        )

    def _usable(self, measures: Mapping[str, Any]) -> dict[str, float]:
        """Return the measures that are numbers, and that mean something for this model and rule."""
        return {
            name: float(value) for name, value in measures.items() if self._is_usable(name, value)
        }

    def _is_usable(self, measure: str, value: Any) -> bool:
        """Return whether a measure is a number for which the model and rule have what it needs."""
        if measure == "zone":
            return False
        if measure.startswith("npv"):
            return self.aim == "npv"
        if measure == "green":  # it is NaN with no MSY
            return not np.isnan(value)
        if measure == "failed_fits":
            return self._projection.procedure is not None
        return not (needs_unfished_size(measure) and np.isnan(self._projection.zones.reference))

    def slacks(self, measures: Mapping[str, float]) -> np.ndarray:
        """Return by how much each limit is kept: a finite number, below 0 if it is broken.

        A limit that cannot be measured is broken.
        """
        by_symbol = {internal(name).name: value for name, value in measures.items()}
        values = self.model.values().plus(by_symbol)
        slacks = np.full(len(self.limits), np.nan)
        for k, limit in enumerate(self.limits):
            needed = [name for name in names_in(limit.expression) if name.startswith("@")]
            if all(name in values for name in needed):
                slacks[k] = tape_of(limit.expression)(values)[0]
        return np.nan_to_num(
            slacks, nan=-INFINITE_SLACK, neginf=-INFINITE_SLACK, posinf=INFINITE_SLACK
        )

    @property
    def limited(self) -> list[str]:
        """The measures that the limits name."""
        names = names_in(*(limit.expression for limit in self.limits))
        return [name for name in MEASURES if internal(name).name in names]

    def measure_afresh(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return the free `values` and their measures, on the random numbers of `scenarios`."""
        free = {name: values[name] for name in self.ranges}
        inputs = {free_value(name).name: value for name, value in free.items()}
        projection = replace(self._projection, inputs={**self._projection.inputs, **inputs})
        (result,) = outcomes([Span(projection, (self.horizon,))], self.replicates, self.collapse)
        if isinstance(result, str):
            raise SolveError(f"{self.model.name}: on fresh replicates, {result}")
        measures = result[0].measures
        if self.aim not in measures:
            raise SolveError(
                f"{self.model.name}: the tuned rule failed in every fresh run. Narrow `free`."
            )
        return free | self._usable(measures)

    def frontier(self, trials: pd.DataFrame) -> pd.DataFrame:
        """Return the trade-off between the aim and each limit that names a single measure.

        It is the Pareto frontier of the `trials` that keep the other limits: those that earn more
        than every trial with more slack in this one.
        """
        slacks = np.array([self.slacks(row) for row in trials.to_dict("records")])
        rows = []
        for k, limit in enumerate(self.limits):
            named = [name for name in self.limited if limit.expression.has(internal(name))]
            if len(named) != 1:
                continue
            measure = named[0]
            keeps_others = (np.delete(slacks, k, axis=1) >= 0).all(axis=1)
            candidates = trials[keeps_others].assign(slack=slacks[keeps_others, k])
            candidates = candidates.dropna(subset=[self.aim, measure])
            candidates = candidates.sort_values(["slack", self.aim], ascending=False)
            best_before = candidates[self.aim].cummax().shift(fill_value=-np.inf)
            efficient = candidates[candidates[self.aim] > best_before]
            points = efficient[[measure, self.aim, *self.ranges]].to_numpy().tolist()
            rows += [[measure, *point] for point in points]
        # A rule may have an argument of the same name as one of the first two columns.
        free = [f"free_{name}" if name in ("measure", "limit") else name for name in self.ranges]
        return pd.DataFrame(rows, columns=["measure", "limit", self.aim, *free])


def _what_it_needs(measure: str, replicates: int) -> str:
    """Say what a measure that was not computed needs, to follow "It needs"."""
    if not replicates and measure not in CERTAIN_MEASURES:
        return "`replicates` under a [risk] section"
    if measure == "green":
        return "an MSY"
    if measure == "failed_fits":
        return "a procedure with an `assessment`"
    if measure == "zone":
        return "to be a number: use `healthy` or `critical`"
    if measure.startswith("npv"):
        return "a payoff"
    return "an unfished size: give the problem a `reference`"


class Tuned(NamedTuple):
    """The outcome of one case's search."""

    tuner: Tuner
    trials: pd.DataFrame  # every candidate, the best first
    fresh: dict[str, float]  # the best one's values, and its measures on new random numbers
    frontier: pd.DataFrame  # from `Tuner.frontier`


def case_in_words(case: Case) -> str:
    """Name a case of a grid, like "r = 0.3 and K = 100"."""
    return joined([f"{name} = {number(value)}" for name, value in case.labels.items()])


def tune_each(tuners: Sequence[Tuner]) -> list[Tuned]:
    """Tune each case of a grid by itself. An error names the case in which it came."""
    if not tuners[0].case.labels:
        return [_tune(tuners[0])]
    results = []
    for tuner in progress(tuners, len(tuners), "Cases"):
        try:
            results.append(_tune(tuner))
        except SolveError as error:
            raise SolveError(f"with {case_in_words(tuner.case)}: {error}") from None
    return results


def _tune(tuner: Tuner) -> Tuned:
    """Search one case, and measure the winner again on new random numbers."""
    trials = tuner.search()
    fresh = tuner.measure_afresh(trials.iloc[0].to_dict())
    return Tuned(tuner, trials, fresh, tuner.frontier(trials))
