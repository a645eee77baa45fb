"""The values in a rule that earn most, within limits on its measures.

Every candidate meets the same random numbers, so the search is over a fixed function. That function
has steps, since a chance is a count, so it is searched without derivatives: a Sobol scan, and then
differential evolution from the best of it. The winner is flattered by those numbers, and is
measured again on others.
"""

import math
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint, differential_evolution
from scipy.stats import qmc

from bioecon import defaults, limits
from bioecon.compile.tape import tape_of
from bioecon.dynamics.landmarks import LANDMARKS, with_landmarks
from bioecon.errors import InputError, SolveError, listing, located, quote, unknown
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
    Yardsticks,
    added,
    is_zonal,
    measured,
    summarised,
    yardsticks_of,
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


class Effort(NamedTuple):
    scanned: int  # for each free value
    population: int  # likewise
    generations: int
    replicates: int  # by default


FULL = Effort(64, 8, 60, defaults.REPLICATES)
YEAR_BY_YEAR = Effort(16, 6, 25, 1000)  # for a procedure, which stops the compiled loop each year
WITH_REFITS = Effort(8, 6, 8, 500)  # each candidate then takes about a second


def _effort(procedure: Procedure | None) -> Effort:
    if procedure is None:
        return FULL
    return WITH_REFITS if procedure.assesses else YEAR_BY_YEAR


class Tuner:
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
        self.case = case
        self.model = model = case.truth
        self.horizon = managed_years(model, horizon)
        self.collapse = read_collapse(model, collapse)
        scenario = with_free(tuned_scenario(model, rule), free)
        self.ranges = ranges_of(model, scenario, free)
        # The effort, and so the usual number of replicates, depends on the kind of rule.
        stated = replicates_for(model, replicates, seed, usual=1)
        one_run = replace(stated, count=min(stated.count, 1))
        with located("`rule`"):
            ready = Setting(case, self.horizon, one_run).ready(scenario, [*free])
        self.knows = ready.knows
        self._projection = projection = ready.projection
        self._zones = projection.zones
        self.effort = _effort(projection.procedure)
        self.replicates = replicates_for(model, replicates, seed, self.effort.replicates)
        if self.effort is WITH_REFITS and replicates is None and model.spec.risk.replicates is None:
            affordable = min(self.replicates.count, self.effort.replicates)
            self.replicates = replace(self.replicates, count=affordable)
        runs = self.replicates.runs
        limits.count("replicates times years", runs * self.horizon, limits.TUNED_YEARS)
        self.aim = "mean_harvest" if model.equations.payoff is None else "npv"
        is_yearly = not {*re.findall(r"\w+", " ".join(require))}.isdisjoint(YEARLY)
        self._blocks = []
        for block, size in blocks_of(runs, BLOCK):
            noise = projection.noise(seed, SEARCH_BLOCKS + block, size)
            yardsticks = yardsticks_of(projection, noise) if is_yearly else None
            self._blocks.append((projection.prepare(noise), size, yardsticks))
        self._tried: dict[tuple[float, ...], dict[str, float]] = {}
        self.without_value: list[str] = []  # why the rule failed, for each candidate that it did
        self.is_spent = False  # whether the search used all its generations
        self._texts = require
        self.limits: list[Constraint] = []

    def _usable(self, measures: Mapping[str, Any]) -> dict[str, float]:
        """Without those that need a payoff or an unfished size that the model lacks."""
        return {
            name: float(value)
            for name, value in measures.items()
            if name != "zone"
            and not (name.startswith("npv") and self.aim != "npv")
            and not (name == "green" and np.isnan(value))
            and not (name == "failed_fits" and not self._projection.procedure)
            and not (is_zonal(name) and np.isnan(self._zones.reference))
        }

    def _measured(self, values: np.ndarray) -> dict[str, float]:
        """On the search's random numbers."""
        if (key := tuple(values)) not in self._tried:
            given = {free_value(name).name: value for name, value in zip(self.ranges, key)}
            self._tried[key] = dict(zip(self.ranges, key))
            try:
                blocks = [self._block(given, *block) for block in self._blocks]
            except NoValue as error:
                self.without_value.append(str(error))
            else:
                sums = added([block.sums for block in blocks])
                kept = np.hstack([block.kept for block in blocks])
                found, _ = summarised(self._projection, sums, kept, self.replicates.count)
                self._tried[key] |= self._usable(found)
        return self._tried[key]

    def _block(
        self,
        given: Mapping[str, float],
        prepared: ChainMap[str, Any],
        size: int,
        yardsticks: Yardsticks | None,
    ) -> Block:
        projection = self._projection
        decided = projection.decided(prepared.new_child(dict(given)), size)
        return measured(projection, *decided, size, self.collapse, yardsticks, self.horizon)

    def slacks(self, measures: Mapping[str, float]) -> np.ndarray:
        """By how much each limit is kept. One that cannot be measured is not."""
        known = {internal(name).name: value for name, value in measures.items()}
        values = self.model.values().plus(known)
        found = [
            tape_of(g.expression)(values)[0]
            if all(n in values or n[0] != "@" for n in names_in(g.expression))
            else np.nan
            for g in self.limits
        ]
        return np.nan_to_num(np.array(found, dtype=float), nan=-1e100, neginf=-1e100, posinf=1e100)

    def _read_limits(self, measures: Sequence[str]) -> list[Constraint]:
        names = {name: internal(name) for name in measures} | LANDMARKS
        with located("`require`"):
            for text in self._texts:
                for name in {*re.findall(r"\w+", text)} & {*MEASURES} - {*measures}:
                    raise InputError(
                        f"{name} is not measured here. It needs "
                        f"{_needs(name, self.replicates.count)}."
                    )
            found = read_constraints(self._texts, self.model.scope(names))
            for limit in found:
                allowed = {*self.model.equations.names.constants, *map(str, names.values())}
                for name in names_in(limit.expression) - allowed:
                    raise unknown("measure", name, measures)
                if limit.equality:
                    raise InputError(f"{quote(limit.text)} cannot be met exactly. Use <= or >=.")
            return [replace(g, expression=with_landmarks(self.model, g.expression)) for g in found]

    def search(self) -> pd.DataFrame:
        """Every candidate that was tried, the best first."""
        low, high = np.array([*self.ranges.values()]).T
        count = 2 ** math.ceil(math.log2(self.effort.scanned * len(low)))
        unit = np.vstack([qmc.Sobol(len(low), scramble=False).random(count), np.ones(len(low))])
        scan = [
            self._measured(x) for x in progress(low + unit * (high - low), len(unit), "Scanning")
        ]
        if not (sound := [one for one in scan if np.isfinite(one.get(self.aim, np.nan))]):
            why = self.without_value[0] if self.without_value else "Change `free`."
            raise SolveError(
                f"{self.model.name}: no candidate has a finite value. {why[0].upper()}{why[1:]}"
            )
        self.limits = self._read_limits([*sound[0]])
        # A failed run is left out of the means, which must not count in a candidate's favour.
        fewest = min(one.get("failed", 0) for one in sound)
        spread = np.ptp([np.clip(self.slacks(one), -1e30, 1e30) for one in sound], axis=0)

        def breach(values: np.ndarray) -> float:
            one = self._measured(values)
            if not np.isfinite(one.get(self.aim, np.nan)):
                return 1e200
            short = np.maximum(-self.slacks(one), 0) / np.where(spread > 0, spread, 1)
            return short.sum() + max(one.get("failed", 0) - fewest, 0)

        def ranked() -> list[tuple[float, ...]]:
            scores = {
                key: (breach(np.array(key)), -one.get(self.aim, 0))
                for key, one in [*self._tried.items()]
            }
            return sorted(scores, key=scores.__getitem__)

        generations = self.effort.generations
        bar = progress(range(generations), generations, "Searching")
        evolved = differential_evolution(
            lambda values: -self._measured(values)[self.aim],
            [*zip(low, high)],
            constraints=NonlinearConstraint(breach, -np.inf, 0),
            init=np.array(ranked()[: self.effort.population * len(low)]),
            maxiter=generations,
            tol=tolerances.TRACE,
            polish=False,
            rng=0,
            callback=lambda *_: next(bar, None) is None,
        )
        list(bar)
        self.is_spent = evolved.nit >= generations
        order = ranked()
        table = pd.DataFrame([self._tried[key] for key in order])
        table["allowed"] = [breach(np.array(key)) == 0 for key in order]
        if not table["allowed"][0]:
            nearest = listing(
                f"{name} = {table[name][0]:.4g}" for name in (*self.ranges, *self.limited)
            )
            raise SolveError(
                f"{self.model.name}: no values that were tried meet `require`. The nearest has "
                f"{nearest}. Widen `free`, or ask for less."
            )
        return table

    @property
    def limited(self) -> list[str]:
        """The measures that the limits name."""
        names = names_in(*(limit.expression for limit in self.limits))
        return [name for name in MEASURES if internal(name).name in names]

    def fresh(self, values: Mapping[str, float]) -> dict[str, float]:
        """The measures on the random numbers that `scenarios` would use with this seed."""
        given = {free_value(name).name: values[name] for name in self.ranges}
        projection = replace(self._projection, inputs={**self._projection.inputs, **given})
        spans = [Span(projection, (self.horizon,))]
        (found,) = outcomes(spans, self.replicates, self.collapse)
        if isinstance(found, str):
            raise SolveError(f"{self.model.name}: on fresh replicates, {found}")
        outcome = found[0]
        if self.aim not in outcome.measures:
            raise SolveError(
                f"{self.model.name}: the tuned rule failed in every fresh run. Narrow `free`."
            )
        return {name: values[name] for name in self.ranges} | self._usable(outcome.measures)

    def frontier(self, trials: pd.DataFrame) -> pd.DataFrame:
        """The best that was tried as each limit on one measure is moved, and the rest are kept."""
        slacks = np.array([self.slacks(row) for row in trials.to_dict("records")])
        rows = []
        for k, limit in enumerate(self.limits):
            own = [name for name in self.limited if limit.expression.has(internal(name))]
            if len(own) != 1:
                continue
            kept = (np.delete(slacks, k, axis=1) >= 0).all(axis=1)
            part = trials[kept].assign(slack=slacks[kept, k]).dropna(subset=[self.aim, *own])
            part = part.sort_values(["slack", self.aim], ascending=False)
            part = part[part[self.aim] > part[self.aim].cummax().shift(fill_value=-np.inf)]
            columns = {"measure": own[0], "limit": part[own[0]]}
            rows += part[[self.aim, *self.ranges]].assign(**columns).to_dict("records")
        return pd.DataFrame(rows, columns=["measure", "limit", self.aim, *self.ranges])


def _needs(measure: str, replicates: int) -> str:
    if not replicates and measure not in CERTAIN_MEASURES:
        return "`replicates` under a [risk] section"
    if measure == "green":
        return "an MSY"
    return (
        "a payoff"
        if measure.startswith("npv")
        else "an unfished size: give the problem a `reference`"
    )


class Tuned(NamedTuple):
    """The outcome of one case's search."""

    tuner: Tuner
    trials: pd.DataFrame  # every candidate, the best first
    fresh: dict[str, float]  # the best one's values, and its measures on new random numbers
    frontier: pd.DataFrame


def case_in_words(case: Case) -> str:
    """Name a case of a grid, like "r = 0.3 and K = 100"."""
    *others, last = (f"{name} = {number(value)}" for name, value in case.labels.items())
    return f"{', '.join(others)} and {last}" if others else last


def tune_each(tuners: Sequence[Tuner]) -> list[Tuned]:
    """Tune each case of a grid by itself. An error names the case in which it came."""
    if not tuners[0].case.labels:
        return [_tune(tuners[0])]
    done = []
    for tuner in progress(tuners, len(tuners), "Cases"):
        try:
            done.append(_tune(tuner))
        except SolveError as error:
            raise SolveError(f"with {case_in_words(tuner.case)}: {error}") from None
    return done


def _tune(tuner: Tuner) -> Tuned:
    trials = tuner.search()
    fresh = tuner.fresh(trials.iloc[0].to_dict())
    return Tuned(tuner, trials, fresh, tuner.frontier(trials))
