"""The values in a rule that earn most, within limits on its measures.

Every candidate meets the same random numbers, so the search is over a fixed function. That function
has steps, since a chance is a count, so it is searched without derivatives: a Sobol scan, and then
differential evolution from the best of it. The winner is flattered by those numbers, and is
measured again on others.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import NonlinearConstraint, differential_evolution
from scipy.stats import qmc

from bioecon import limits
from bioecon.compile.tape import tape_of
from bioecon.dynamics.landmarks import LANDMARKS, with_landmarks
from bioecon.errors import InputError, SolveError, listing, located, quote, unknown
from bioecon.model.equations import Constraint, read_constraints
from bioecon.model.expression import Text, is_name
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.model.shocks import BLOCK, certain, need_uncertainty, read_risk, replicate_count
from bioecon.model.variables import internal, names_in
from bioecon.numerics import tolerances
from bioecon.optimum.request import default_horizon
from bioecon.policy.measures import (
    CERTAIN_MEASURES,
    MEASURES,
    block_sums,
    is_zonal,
    outcomes,
    summarised,
)
from bioecon.policy.projection import project
from bioecon.policy.rules import Manager, free_value
from bioecon.policy.zones import read_collapse, zones_of
from bioecon.workers import blocks_of, progress

Free = Mapping[str, str | Sequence[float]]
REPLICATES = 2000
SCANNED, POPULATION, GENERATIONS = 64, 8, 60  # the first two are for each free value
SEARCH_BLOCKS = 2**32  # the search's random numbers start here, far past any that are reported


def _range(text: str | Sequence[float]) -> tuple[float, float]:
    ends = [to_float(end) for end in (text.split(":") if isinstance(text, str) else np.ravel(text))]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(
            f"{quote(text)} is not a range. Give a low end and a higher one, like 0:500."
        )
    return ends[0], ends[1]


class Tuner:
    def __init__(
        self,
        model: Model,
        rule: str | Mapping[str, Text],
        free: Free,
        require: Sequence[str],
        horizon: int | None,
        replicates: int | None,
        seed: int,
        collapse: Text,
    ) -> None:
        self.model, self.horizon = model, default_horizon(model, horizon) // model.time().steps
        self.seed, self.collapse = limits.seed(seed), read_collapse(model, collapse)
        self.replicates = replicate_count(model, replicates, REPLICATES * read_risk(model).exists)
        need_uncertainty(model, self.replicates)
        limits.count(
            "replicates times years", max(self.replicates, 1) * self.horizon, limits.TUNED_YEARS
        )
        self.ranges = self._ranges(rule, free)
        with located("`rule`"):
            steps = Manager(model, [*free]).read(rule)
        paid = model.equations.payoff is not None
        self.aim, self._zones = "npv" if paid else "mean_harvest", zones_of(model)
        risk = read_risk(model) if self.replicates else certain(model)
        self._projection = project(
            risk, steps, self.horizon, model.rates(None)[0] if paid else 0.0, self._zones
        )
        self._blocks = [
            (
                self._projection.prepare(self._projection.noise(seed, SEARCH_BLOCKS + block, size)),
                size,
            )
            for block, size in blocks_of(max(self.replicates, 1), BLOCK)
        ]
        self._tried: dict[tuple[float, ...], dict[str, float]] = {}
        self._texts, self.limits = require, list[Constraint]()

    def _ranges(self, rule: Any, free: Free) -> dict[str, tuple[float, float]]:
        if not isinstance(rule, str | Mapping):
            raise InputError(
                '`rule` must be text like "quota(amount)", or an expression for each control.'
            )
        if not free:
            raise InputError(
                'nothing is free. Name a value in the rule, like `free={"level": "0:500"}`.'
            )
        limits.count("the number of free values", len(free), limits.TUNED_VALUES)
        text = (
            rule.partition("(")[2] if isinstance(rule, str) else " ".join(map(str, rule.values()))
        )
        used, ranges = re.findall(r"(\w+)\b(?!\s*(?:\(|=[^=]))", text), {}
        for name, ends in free.items():
            with located(f'`free["{name}"]`'):
                if not is_name(name) or name not in used:
                    raise InputError(
                        f"the rule does not use {quote(name)}. Write it there, or drop it."
                    )
                if Manager(self.model).knows(name) or name in MEASURES:
                    raise InputError(f"{name} already has a meaning. Choose another name.")
                ranges[name] = _range(ends)
        return ranges

    def _usable(self, measures: Mapping[str, Any]) -> dict[str, float]:
        """Without those that need a payoff or an unfished size that the model lacks."""
        return {
            name: float(value)
            for name, value in measures.items()
            if name != "zone"
            and not (name.startswith("npv") and self.aim != "npv")
            and not (is_zonal(name) and np.isnan(self._zones.reference))
        }

    def _measured(self, values: np.ndarray) -> dict[str, float]:
        """On the search's random numbers."""
        if (key := tuple(values)) not in self._tried:
            given = {free_value(name).name: value for name, value in zip(self.ranges, key)}
            sums, kept = Counter[str](), []
            for prepared, size in self._blocks:
                part, each = block_sums(
                    self._projection, prepared.new_child(given), size, self.collapse
                )
                sums.update(part)
                kept.append(each)
            found, _ = summarised(self._projection, sums, np.hstack(kept), self.replicates)
            self._tried[key] = dict(zip(self.ranges, key)) | self._usable(found)
        return self._tried[key]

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
                        f"{name} is not measured here. It needs {_needs(name, self.replicates)}."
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
        count = 2 ** math.ceil(math.log2(SCANNED * len(low)))
        unit = np.vstack([qmc.Sobol(len(low), scramble=False).random(count), np.ones(len(low))])
        scan = [
            self._measured(x) for x in progress(low + unit * (high - low), len(unit), "Scanning")
        ]
        if not (sound := [one for one in scan if np.isfinite(one.get(self.aim, np.nan))]):
            raise SolveError(f"{self.model.name}: no candidate has a finite value. Change `free`.")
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

        bar = progress(range(GENERATIONS), GENERATIONS, "Searching")
        differential_evolution(
            lambda values: -self._measured(values)[self.aim],
            [*zip(low, high)],
            constraints=NonlinearConstraint(breach, -np.inf, 0),
            init=np.array(ranked()[: POPULATION * len(low)]),
            maxiter=GENERATIONS,
            tol=tolerances.TRACE,
            polish=False,
            rng=0,
            callback=lambda *_: next(bar, None) is None,
        )
        list(bar)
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
        (outcome,) = outcomes([projection], self.replicates, self.seed, self.collapse)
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
    return (
        "a payoff"
        if measure.startswith("npv")
        else "an unfished size: give the problem a `reference`"
    )
