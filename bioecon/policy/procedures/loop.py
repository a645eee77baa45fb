"""The closed loop: the truth generates data, and a procedure turns them into quotas.

Only this module touches both. An adviser gets the data, cut off at the lag.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.kernel import Recurrence
from bioecon.compile.tape import evaluate
from bioecon.dynamics.year import Year
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.shocks import drawn_rows, survey_noise
from bioecon.model.variables import every_lag, internal, longest_lags
from bioecon.policy.procedures.data import Adviser, ManagerData
from bioecon.policy.procedures.monitoring import SIGMA, Monitored, Monitoring, Q
from bioecon.policy.protocol import NoValue, Seen, Stepper
from bioecon.policy.rules import FREE, Manager

QUOTA = internal("quota")
FAINTEST = 1e-9  # of its largest value: what a survey shows of a stock that is gone


class Decisions(NamedTuple):
    """As [year, run]."""

    amounts: np.ndarray  # [total or control, year, run]
    estimates: np.ndarray  # of the abundance; NaN in a year with no assessment
    failed: np.ndarray  # whether that year's assessment did


@dataclass(frozen=True, eq=False)
class Procedure:
    """It is a `Rule`, which takes the amounts that `decide` has set."""

    truth: Model
    monitoring: Monitoring
    adviser: Adviser
    is_total: bool  # whether it sets the total harvest, and not each control
    surveys: Sequence[Monitored]  # those that it reads, and pays for
    lag: int
    every: int
    change: tuple[sp.Expr, sp.Expr] | None  # the greatest fall and rise, as shares
    sight: Stepper | None  # shows it the true states, if it names any
    assesses: bool

    @property
    def symbols(self) -> list[sp.Symbol]:
        controls = self.truth.equations.control_names
        return [QUOTA] if self.is_total else [internal(f"quota {name}") for name in controls]

    @property
    def costs(self) -> np.ndarray:
        """Of its surveys, in each year that is run."""
        due = [survey.cost * survey.is_due[self.monitoring.past :] for survey in self.surveys]
        return sum(due, np.zeros(self.monitoring.years + 1))

    def __call__(self, year: Year, seen: Seen) -> dict[str, sp.Expr]:
        equations = year.equations
        if self.sight is not None:
            self.sight(year, seen)
        for lag in every_lag(longest_lags(survey.median for survey in self.surveys)):
            year.let(internal(f"surveyed {lag.name}"), lag)  # a year remembers what it names
        if self.is_total:
            return Manager(self.truth).controls_for(year, QUOTA)
        return dict(zip(equations.control_names, self.symbols))

    def decide(
        self, loop: Recurrence, values: ChainMap[str, Any], runs: int, is_random: bool
    ) -> Decisions:
        """Run the `loop` a year at a time. Its first records are as a `Projection` has them."""
        monitoring = self.monitoring
        shape = (monitoring.years + 1, runs)
        decisions = Decisions(
            np.zeros((len(self.symbols), *shape)), np.full(shape, np.nan), np.zeros(shape, bool)
        )
        taken = np.zeros((len(self.symbols), shape[0] * loop.draws, runs))
        state = values.new_child({s.name: rows for s, rows in zip(self.symbols, taken)})
        free = {name: values[name] for name in values if name.startswith(FREE)}
        ledger = _Ledger(self, loop, state, runs, is_random)
        memory = None
        for year in range(monitoring.years):
            ledger.open(year)
            if year == monitoring.start:
                quota = ledger.last_catch(year)
            if year >= monitoring.start and (year - monitoring.start) % self.every == 0:
                seen = self.sight.seen(loop, state, year * loop.draws, runs) if self.sight else {}
                advice = self.adviser(ledger.data(year, quota), free | seen, memory)
                quota = self._next_quota(quota, advice.amounts, advice.failed, free, year)
                memory = advice.memory
                decisions.estimates[year] = advice.estimate
                decisions.failed[year] = advice.failed
            if year >= monitoring.start:
                decisions.amounts[:, year] = quota
                taken[:, year * loop.draws : (year + 1) * loop.draws] = quota[:, None]
            carried, records = loop.run(state, 1, runs, [0], year)
            state |= carried
            ledger.close(year, records[:, 0])
        return decisions

    def _next_quota(
        self, last: np.ndarray, advised: Any, failed: Any, free: Mapping[str, float], year: int
    ) -> np.ndarray:
        """A failed assessment keeps the `last`. A quota of 0, or none, sets no limit on change."""
        quota = np.where(failed, last, np.reshape(advised, (len(last), -1)))
        if (lacking := ~np.isfinite(quota).all(axis=0)).any():
            if np.any(lacking & failed):
                raise NoValue(self.truth.first_year + year, "its first assessment failed")
            raise NoValue(self.truth.first_year + year)
        if self.truth.is_harvest:
            quota = np.maximum(quota, 0.0)
        if self.change is None:
            return quota
        fall, rise = (float(evaluate(share, free)) for share in self.change)
        if not -1 <= fall <= 0 <= rise:
            raise InputError(
                f"a `change` of {fall:+.0%} to {rise:+.0%} is impossible. Give a share, like 0.25, "
                "or a fall and a rise, like [-0.3, 0.2]."
            )
        # The limits are on the controls' sum. They keep the mix that was advised, if there is one.
        before = last.sum(axis=0)
        advised = quota.sum(axis=0)
        allowed = np.clip(advised, before * (1 + fall), before * (1 + rise))
        with np.errstate(all="ignore"):
            mix = np.where(advised > 0, quota / advised, last / before)
        return np.where((before > 0) & (allowed != advised), allowed * mix, quota)


class _Ledger:
    """The record, which grows by what the truth generates. `state` is the truth as it runs."""

    def __init__(
        self,
        procedure: Procedure,
        loop: Recurrence,
        state: ChainMap[str, Any],
        runs: int,
        is_random: bool,
    ) -> None:
        self._is_random = is_random
        self._stocks = [symbol.name for symbol, _ in loop.carried if symbol.name[0] != "@"]
        self._procedure = procedure
        self._state = state
        self._runs = runs
        monitoring = procedure.monitoring
        truth = procedure.truth
        self._past = monitoring.past
        self._clocks = truth.inputs(monitoring.years + 1, monitoring.years, 1)

        def extended(recorded: np.ndarray) -> np.ndarray:
            rows = np.full((self._past + monitoring.years + 1, runs), np.nan)
            rows[: len(recorded)] = recorded[:, None]
            return rows

        catches, controls = monitoring.record
        self._catches = extended(catches)
        self._controls = {name: extended(controls[name]) for name in truth.equations.control_names}
        self._surveys = {one.name: extended(one.recorded) for one in procedure.surveys}
        self._noise = {
            one.name: survey_noise(state, one.number, monitoring.years) * is_random
            for one in procedure.surveys
        }
        self._floors = {
            one.name: np.full(runs, FAINTEST * np.fmax.reduce(one.recorded, initial=1e-90))
            for one in procedure.surveys
        }
        self._catchabilities = {one.name: self._own(one.q) for one in procedure.surveys}
        self._sigmas = {one.name: self._own(one.sigma) for one in procedure.surveys}
        self._opening: dict[str, Any] = {}

    def open(self, year: int) -> None:
        """Take the surveys that fall at the start of this year."""
        self._opening = {name: series[year] for name, series in self._clocks.items()}
        self._opening |= {name: self._state[name] for name in self._stocks}
        for survey in self._due(year, is_late=False):
            self._take(survey, year, self._median(survey, self._opening))

    def close(self, year: int, records: np.ndarray) -> None:
        """Enter the year's catch, and the surveys that were taken during it."""
        equations = self._procedure.truth.equations
        row = self._past + year
        self._catches[row] = records[1]
        means = records[-len(equations.controls) :] / equations.time.steps
        controls = dict(zip(equations.control_names, means))
        for name, mean in controls.items():
            self._controls[name][row] = mean
        for survey in self._due(year, is_late=True):
            closing = {name: series[year + 1] for name, series in self._clocks.items()}
            first = self._median(survey, self._opening | controls)
            last = self._median(survey, closing | controls)
            part = survey.series.timing[row]
            self._take(survey, year, first ** (1 - part) * last**part)

    def last_catch(self, year: int) -> np.ndarray:
        """As [total or control, run]. With no record it is what the controls' `previous` take."""
        procedure = self._procedure
        row = self._past + year - 1
        if row >= 0:
            series = [self._catches] if procedure.is_total else self._controls.values()
            return np.array([rows[row] for rows in series])
        total, controls = previous_catch(procedure.monitoring.model)
        amounts = [total] if procedure.is_total else [*controls.values()]
        return np.repeat(np.c_[amounts], self._runs, axis=1)

    def data(self, year: int, quota: np.ndarray) -> ManagerData:
        procedure = self._procedure
        row = self._past + year
        monitoring = procedure.monitoring
        known = max(row - procedure.lag + 1, 0)
        return ManagerData(
            year=monitoring.first_year + row,
            first_year=monitoring.first_year,
            first_quota_year=monitoring.model.first_year + monitoring.start,
            surveys={name: rows[:known] for name, rows in self._surveys.items()},
            catches=self._catches[:row],
            controls={name: rows[:row] for name, rows in self._controls.items()},
            quota=quota.sum(axis=0),
        )

    def _due(self, year: int, is_late: bool) -> list[Monitored]:
        surveys = self._procedure.surveys
        return [one for one in surveys if one.is_due[self._past + year] and one.is_late == is_late]

    def _median(self, survey: Monitored, now: Mapping[str, Any]) -> np.ndarray:
        known = self._state.new_child({**now, Q.name: self._catchabilities[survey.name]})
        median = evaluate(survey.median, known) + np.zeros(self._runs)
        return np.where(median < 0, np.nan, median)

    def _own(self, draws: np.ndarray) -> Any:
        """Each replicate's, or with no uncertainty the middle one."""
        return draws[drawn_rows(self._state, len(draws))] if self._is_random else np.median(draws)

    def _take(self, survey: Monitored, year: int, median: np.ndarray) -> None:
        known = self._state.new_child({**self._opening, SIGMA.name: self._sigmas[survey.name]})
        values = median * np.exp(evaluate(survey.sd, known) * self._noise[survey.name][year])
        is_lacking = ~np.isfinite(values)
        abundance = self._procedure.truth.equations.abundance
        if is_lacking.any() and np.any(is_lacking & (evaluate(abundance, known) > 0)):
            year += self._procedure.truth.first_year
            raise NoValue(
                year, f"the `median` of the survey {survey.name} is negative or undefined"
            )
        floor = self._floors[survey.name]
        np.fmax(floor, FAINTEST * values, out=floor)
        self._surveys[survey.name][self._past + year] = np.fmax(values, floor)


def previous_catch(model: Model) -> tuple[float, dict[str, float]]:
    """The controls' `previous` values, after the yearly harvest that they give. NaN if none."""
    equations = model.equations
    each = {
        control.name: np.nan if control.previous is None else model.constant(control.previous)
        for control in equations.controls
    }
    stocks = model.starting_values(model.values(), {})
    total = evaluate(equations.harvest, model.held_at(stocks | each)) * equations.time.steps
    return float(total), each
