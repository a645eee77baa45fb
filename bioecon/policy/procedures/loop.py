"""The closed loop of a management strategy evaluation.

Year by year, the true stock generates surveys, an adviser turns the data into a quota, and the
quota is taken from the true stock. Only this module holds both the truth and the data. An adviser
gets the data, cut off at the lag.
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
from bioecon.policy.procedures.data import Advice, Adviser, ManagerData
from bioecon.policy.procedures.monitoring import CATCHABILITY, SIGMA, MonitoredSurvey, Monitoring
from bioecon.policy.protocol import NoValue, Seen, Stepper
from bioecon.policy.rules import FREE_PREFIX, Manager

QUOTA = internal("quota")  # the total harvest of a year, as an input of the compiled loop
# A survey of a stock that is gone shows this share of its largest value, so that ratios and logs
# stay defined.
FAINTEST = 1e-9
TINY = 1e-90  # stands for the largest value of a survey that has had none


class Decisions(NamedTuple):
    """What a procedure decided, in each year of each run."""

    amounts: np.ndarray  # [total or control, year, run]; 0 before management begins
    estimates: np.ndarray  # [year, run], of the abundance; NaN in a year with no assessment
    failed: np.ndarray  # [year, run]: whether that year's assessment failed


@dataclass(frozen=True, eq=False)
class Procedure:
    """A management procedure: an adviser, the surveys that it reads, and the timing of its quotas.

    It is also a `Rule`, which takes the amounts that `decide` has set.
    """

    truth: Model
    monitoring: Monitoring
    adviser: Adviser
    is_total: bool  # whether it sets the total harvest, and not each control
    surveys: Sequence[MonitoredSurvey]  # those that it reads, and pays for
    lag: int  # the quota for year y uses the surveys up to y - lag
    every: int  # the years for which a quota is held
    change: tuple[sp.Expr, sp.Expr] | None  # the greatest fall (below 0) and rise, as shares
    observer: Stepper | None  # shows it the true states, if it names any
    assesses: bool  # whether it refits a model at each decision

    @property
    def symbols(self) -> list[sp.Symbol]:
        """The inputs that carry its quotas into the compiled loop: the total, or each control."""
        controls = self.truth.equations.control_names
        return [QUOTA] if self.is_total else [internal(f"quota {name}") for name in controls]

    @property
    def costs(self) -> np.ndarray:
        """The cost of its surveys in each year that is run."""
        costs = np.zeros(self.monitoring.years + 1)
        for survey in self.surveys:
            costs[survey.is_due[self.monitoring.past :]] += survey.cost
        return costs

    def __call__(self, year: Year, seen: Seen) -> dict[str, sp.Expr]:
        """Return the controls that take the quota, as a `Rule` does."""
        if self.observer is not None:
            self.observer(year, seen)
        for lag in every_lag(longest_lags(survey.median for survey in self.surveys)):
            year.let(internal(f"surveyed {lag.name}"), lag)  # a year remembers what it names
        if self.is_total:
            return Manager(self.truth).controls_for(year, QUOTA)
        return dict(zip(year.equations.control_names, self.symbols))

    def decide(
        self, loop: Recurrence, values: ChainMap[str, Any], runs: int, is_random: bool
    ) -> Decisions:
        """Run the closed loop a year at a time, and return the decisions that were made in it.

        `loop` is that of a `Projection`, and `values` are its inputs. Unless the runs are random,
        surveys have no error.
        """
        monitoring = self.monitoring
        years = monitoring.years + 1
        decisions = Decisions(
            amounts=np.zeros((len(self.symbols), years, runs)),
            estimates=np.full((years, runs), np.nan),
            failed=np.zeros((years, runs), bool),
        )
        # The compiled loop reads its quotas from this array, which is filled in as they are set.
        by_period = np.zeros((len(self.symbols), years * loop.draws, runs))
        quota_inputs = {symbol.name: rows for symbol, rows in zip(self.symbols, by_period)}
        state = values.new_child(quota_inputs)
        free = {name: values[name] for name in values if name.startswith(FREE_PREFIX)}
        record = _Record(self, loop, state, runs, is_random)
        memory = None
        for year in range(monitoring.years):
            record.open_year(year)
            if year == monitoring.start:
                quota = record.last_catch(year)
            if year >= monitoring.start:
                first_period = year * loop.draws
                if (year - monitoring.start) % self.every == 0:
                    given = dict(free)
                    if self.observer is not None:
                        given |= self.observer.observe(loop, state, first_period, runs)
                    advice = self.adviser(record.manager_data(year, quota), given, memory)
                    quota = self._next_quota(quota, advice, free, year)
                    memory = advice.memory
                    decisions.estimates[year] = advice.estimate
                    decisions.failed[year] = advice.failed
                decisions.amounts[:, year] = quota
                by_period[:, first_period : first_period + loop.draws] = quota[:, None]
            carried, records = loop.run(state, 1, runs, [0], year)
            state |= carried
            record.close_year(year, records[:, 0])
        return decisions

    def _next_quota(
        self, last: np.ndarray, advice: Advice, free: Mapping[str, float], year: int
    ) -> np.ndarray:
        """Return the quota that follows from `advice`, as [total or control, run].

        A run whose assessment failed keeps the `last` quota. A negative harvest becomes 0, and
        then any limit on change applies. Raise NoValue if a quota is not finite.
        """
        advised = np.reshape(advice.amounts, (len(last), -1))
        quota = np.where(advice.failed, last, advised)
        is_undefined = ~np.isfinite(quota).all(axis=0)
        if is_undefined.any():
            if np.any(is_undefined & advice.failed):
                raise NoValue(self.truth.first_year + year, "its first assessment failed")
            raise NoValue(self.truth.first_year + year)
        if self.truth.is_harvest:
            quota = np.maximum(quota, 0.0)
        if self.change is None:
            return quota
        fall = float(evaluate(self.change[0], free))
        rise = float(evaluate(self.change[1], free))
        return _limit_change(quota, last, fall, rise)


def _limit_change(quota: np.ndarray, last: np.ndarray, fall: float, rise: float) -> np.ndarray:
    """Return `quota` held between 1 + fall and 1 + rise times the `last` one.

    The limits are on the sum of the controls. They keep the mix that was advised, or the last mix
    if the advice is to take nothing. A last quota of 0, or none, sets no limit.
    """
    if not -1 <= fall <= 0 <= rise:
        raise InputError(
            f"a `change` of {fall:+.0%} to {rise:+.0%} is impossible. Give a share, like 0.25, "
            "or a fall and a rise, like [-0.3, 0.2]."
        )
    last_total = last.sum(axis=0)
    advised_total = quota.sum(axis=0)
    allowed_total = np.clip(advised_total, last_total * (1 + fall), last_total * (1 + rise))
    with np.errstate(all="ignore"):
        mix = np.where(advised_total > 0, quota / advised_total, last / last_total)
    is_limited = (last_total > 0) & (allowed_total != advised_total)
    return np.where(is_limited, allowed_total * mix, quota)


class _Record:
    """The catches and surveys of each run: the problem's record, and then what the truth generates.

    Series are [year, run], from the first year of the problem's record. A method's `year` counts
    from the first of the run. `state` holds the true stock, and its owner keeps it up to date.
    """

    def __init__(
        self,
        procedure: Procedure,
        loop: Recurrence,
        state: ChainMap[str, Any],
        runs: int,
        is_random: bool,
    ) -> None:
        """Copy the problem's record into every run, and draw all the surveys' errors."""
        monitoring = procedure.monitoring
        truth = procedure.truth
        self._procedure = procedure
        self._state = state
        self._runs = runs
        self._past = monitoring.past
        # Of what the loop carries, these are the problem's own states and lags.
        self._stock_names = [
            symbol.name for symbol, _ in loop.carried if not symbol.name.startswith("@")
        ]
        self._clocks = truth.inputs(monitoring.years + 1, monitoring.years, 1)
        self._at_opening: dict[str, Any] = {}  # the clocks and stocks at the start of this year

        def extend(recorded: np.ndarray) -> np.ndarray:
            """Return a recorded series for every run, with NaN in the years to come."""
            rows = np.full((self._past + monitoring.years + 1, runs), np.nan)
            rows[: len(recorded)] = recorded[:, None]
            return rows

        def by_run(draws: np.ndarray) -> Any:
            """Return each replicate's saved draw, or with no uncertainty the median of all."""
            return draws[drawn_rows(state, len(draws))] if is_random else np.median(draws)

        catches, controls = monitoring.record
        self._catches = extend(catches)
        self._controls = {name: extend(controls[name]) for name in truth.equations.control_names}
        self._surveys: dict[str, np.ndarray] = {}
        self._noise: dict[str, np.ndarray] = {}
        self._floors: dict[str, np.ndarray] = {}  # the least that each survey can show, by run
        self._catchabilities: dict[str, Any] = {}
        self._sigmas: dict[str, Any] = {}
        for survey in procedure.surveys:
            noise = survey_noise(state, survey.number, monitoring.years)
            largest = np.fmax.reduce(survey.recorded, initial=TINY)
            self._surveys[survey.name] = extend(survey.recorded)
            self._noise[survey.name] = noise if is_random else np.zeros_like(noise)
            self._floors[survey.name] = np.full(runs, FAINTEST * largest)
            self._catchabilities[survey.name] = by_run(survey.q)
            self._sigmas[survey.name] = by_run(survey.sigma)

    def open_year(self, year: int) -> None:
        """Take the surveys that fall at the start of this year."""
        self._at_opening = {name: series[year] for name, series in self._clocks.items()}
        self._at_opening |= {name: self._state[name] for name in self._stock_names}
        for survey in self._surveys_due(year, is_late=False):
            self._take_survey(survey, year, self._median(survey, self._at_opening))

    def close_year(self, year: int, records: np.ndarray) -> None:
        """Enter the year's catch, and take the surveys that fell during it.

        `records` are that year's, as [what, run]: the harvest is second, and the controls' totals
        are last. A survey's median is the geometric mean of those at the year's two ends, weighted
        by its timing.
        """
        equations = self._procedure.truth.equations
        row = self._past + year
        self._catches[row] = records[1]
        means = records[-len(equations.controls) :] / equations.time.steps
        controls = dict(zip(equations.control_names, means))
        for name, mean in controls.items():
            self._controls[name][row] = mean
        for survey in self._surveys_due(year, is_late=True):
            next_clocks = {name: series[year + 1] for name, series in self._clocks.items()}
            opening = self._median(survey, self._at_opening | controls)
            closing = self._median(survey, next_clocks | controls)
            timing = survey.series.timing[row]
            self._take_survey(survey, year, opening ** (1 - timing) * closing**timing)

    def last_catch(self, year: int) -> np.ndarray:
        """Return what was taken in the year before, as [total or control, run].

        With no record, that is what the controls' `previous` values take.
        """
        procedure = self._procedure
        row = self._past + year - 1
        if row >= 0:
            series = [self._catches] if procedure.is_total else self._controls.values()
            return np.array([rows[row] for rows in series])
        total, controls = previous_catch(procedure.monitoring.model)
        amounts = [total] if procedure.is_total else list(controls.values())
        return np.repeat(np.array(amounts)[:, None], self._runs, axis=1)

    def manager_data(self, year: int, quota: np.ndarray) -> ManagerData:
        """Return what the manager knows at the start of `year`, whose last quota was `quota`."""
        procedure = self._procedure
        monitoring = procedure.monitoring
        row = self._past + year
        known_rows = max(row - procedure.lag + 1, 0)
        return ManagerData(
            year=monitoring.first_year + row,
            first_year=monitoring.first_year,
            first_quota_year=monitoring.model.first_year + monitoring.start,
            surveys={name: rows[:known_rows] for name, rows in self._surveys.items()},
            catches=self._catches[:row],
            controls={name: rows[:row] for name, rows in self._controls.items()},
            quota=quota.sum(axis=0),
        )

    def _surveys_due(self, year: int, is_late: bool) -> list[MonitoredSurvey]:
        """Return the surveys that are due during `year` if `is_late`, and else at its start."""
        return [
            survey
            for survey in self._procedure.surveys
            if survey.is_due[self._past + year] and survey.is_late == is_late
        ]

    def _median(self, survey: MonitoredSurvey, now: Mapping[str, Any]) -> np.ndarray:
        """Return a survey's median in each run, or NaN where it is negative.

        The values in `now` replace those of the present state.
        """
        catchability = self._catchabilities[survey.name]
        values = self._state.new_child({**now, CATCHABILITY.name: catchability})
        median = evaluate(survey.median, values) + np.zeros(self._runs)
        return np.where(median < 0, np.nan, median)

    def _take_survey(self, survey: MonitoredSurvey, year: int, median: np.ndarray) -> None:
        """Enter a survey's value in each run: its `median` times a lognormal error.

        Raise NoValue if that is undefined in a run whose stock is not gone.
        """
        truth = self._procedure.truth
        values = self._state.new_child({**self._at_opening, SIGMA.name: self._sigmas[survey.name]})
        observed = median * np.exp(evaluate(survey.sd, values) * self._noise[survey.name][year])
        is_undefined = ~np.isfinite(observed)
        if is_undefined.any():
            has_stock = evaluate(truth.equations.abundance, values) > 0
            if np.any(is_undefined & has_stock):
                cause = f"the `median` of the survey {survey.name} is negative or undefined"
                raise NoValue(truth.first_year + year, cause)
        floor = self._floors[survey.name]
        np.fmax(floor, FAINTEST * observed, out=floor)
        self._surveys[survey.name][self._past + year] = np.fmax(observed, floor)


def previous_catch(model: Model) -> tuple[float, dict[str, float]]:
    """Return the yearly harvest that the controls' `previous` values take, and those values.

    The harvest is from the initial stock. A control with no `previous` value counts as NaN.
    """
    equations = model.equations
    controls = {
        control.name: np.nan if control.previous is None else model.constant(control.previous)
        for control in equations.controls
    }
    stocks = model.starting_values(model.values(), {})
    total = evaluate(equations.harvest, model.held_at(stocks | controls)) * equations.time.steps
    return float(total), controls
