"""An extended Kalman filter for a stock and its surveys' catchabilities, as one compiled loop.

The model runs on from the last estimate. At the start of a year, the log of the true abundance
differs from that prediction by `now`, and last year's from its estimate by `before`:

    now = slope before + a process error,
    log survey = log q + w log N[t] + (1 - w) log N[t-1] + an error.

The weight w is 1 for a survey at the start of this year, and is the timing of one taken during
last year. The slope comes from a twin run that starts a little higher. A correction multiplies
every counted state alike, so that one filter serves a model with any number of states.

Each log q is estimated beside the stock. With no process error that is least squares: the squared
innovations add up to the squared residuals about their mean.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess
from bioecon.compile.kernel import Recurrence
from bioecon.dynamics.replay import take_catches
from bioecon.dynamics.ticks import OPENS
from bioecon.dynamics.year import Year, lags_of
from bioecon.model.model import Model
from bioecon.model.variables import bases_in, internal, name_and_lag

FLOOR = 1e-3  # of the unfished size: the least that a predicted stock is taken to be
NUDGE = 1e-4  # of the twin's stock
VAGUE = 1e4  # the variance of a log q that has no prior. It is centred on the first value.
# Places in the filter's state: last year's log abundance, this year's, and each survey's log q.
BEFORE = 0
NOW = 1
FIRST_Q = 2


@dataclass(frozen=True)
class Series:
    """What the filter is told of a survey. Arrays have an entry for each year."""

    name: str
    timing: np.ndarray  # the part of the year that has passed
    stated_sd: np.ndarray  # of the log of each value
    sigma: str | None = None  # the name of an error that is added to that
    log_q: tuple[float, float] | None = None  # the mean and variance of its prior, if it has one


class Data(NamedTuple):
    """The surveys and catches from the first year to that of the estimate.

    One column may serve every run.
    """

    logs: np.ndarray  # [survey, year, run], NaN where no run has a value
    catches: np.ndarray  # [control or total, year, run]; the last year's is not used


class Inputs(NamedTuple):
    """The data and the model's own inputs, under the names of the compiled loop's symbols."""

    yearly: dict[str, Any]  # the same in every run
    by_run: dict[str, np.ndarray]  # [period, run]


class Filtered(NamedTuple):
    """The filter's errors in predicting each survey value, and its estimates in the last year."""

    innovations: np.ndarray  # [value, run], each over its standard deviation
    variances: np.ndarray  # [value, run], of the innovations before that division
    states: dict[str, np.ndarray]  # with their lags, at the start of the last year
    variance: np.ndarray  # of the log abundance then
    log_q: np.ndarray  # [survey, run]
    covariance: np.ndarray  # of each of those with the log abundance


class Filter:
    """The filter of one model and its `surveys`.

    `errors` are the states' process sds, and `controls` name the rows of the catches.
    """

    def __init__(
        self,
        model: Model,
        controls: Sequence[str],
        surveys: Sequence[Series],
        errors: Mapping[str, sp.Expr],
    ) -> None:
        """Write the filter's year, which is compiled when it is first run."""
        self.model = model
        self.surveys = surveys
        self.has_process_error = bool(errors)
        self._catches = {name: internal(f"catch {name}") for name in controls}
        year = Year(model.equations, model.equations.time.steps)
        take_catches(year, self._catches.items())
        one_run = year.recurrence([])
        self._lags = lags_of(one_run)
        self._loop = _Builder(model, one_run, surveys, errors).recurrence(self._catches.values())

    def inputs(self, data: Data) -> Inputs:
        """Return the `data` as the compiled loop reads them.

        A survey that is taken within a year is used at the start of the next.
        """
        years = data.logs.shape[1]
        yearly: dict[str, Any] = self.model.inputs(years, max(years - 1, 1), 1)
        by_run = {symbol.name: rows for symbol, rows in zip(self._catches.values(), data.catches)}
        for k, (survey, logs) in enumerate(zip(self.surveys, data.logs)):
            weight = np.ones(years)
            sd = survey.stated_sd[:years]
            if survey.timing.any():
                logs = np.vstack([np.full_like(logs[:1], np.nan), logs[:-1]])
                weight = np.roll(survey.timing[:years], 1)
                sd = np.roll(sd, 1)
            is_seen = ~np.isnan(logs[:, 0])
            is_first = is_seen & (is_seen.cumsum() == 1)
            yearly[f"@seen {k}"] = is_seen.astype(float)
            yearly[f"@first {k}"] = is_first.astype(float)
            yearly[f"@weight {k}"] = weight
            yearly[f"@stated {k}"] = np.where(is_seen, sd, 1.0)
            by_run[f"@log {k}"] = np.where(is_seen[:, None], logs, 0.0)
        periods = self._loop.draws
        return Inputs(yearly, {name: rows.repeat(periods, axis=0) for name, rows in by_run.items()})

    def run(self, batch: Mapping[str, Any], inputs: Inputs, runs: np.ndarray) -> Filtered:
        """Filter each member of a `batch` of parameters, on the data of its entry in `runs`."""
        yearly, by_run = inputs
        values = self.model.values(batch)
        starts = self.model.starting_values(values, self._lags)
        given: dict[str, Any] = {symbol.name: 0.0 for symbol, _ in self._loop.carried}
        for name, value in starts.items():
            for role in ("start", "base", "twin"):
                given[f"@{role} {name}"] = value
        for k, survey in enumerate(self.surveys):
            mean, variance = survey.log_q or (0.0, VAGUE)
            given[f"@log q {k}"] = mean
            given[_covariance_name(FIRST_Q + k, FIRST_Q + k)] = variance
        given |= {name: rows.take(runs, axis=1) for name, rows in by_run.items()}
        years = len(yearly["year"])
        ends, records = self._loop.run(values.plus(given | yearly), years, len(runs), range(years))

        count = len(self.surveys)
        seen = np.nonzero([yearly[f"@seen {k}"] for k in range(count)])
        zero = np.zeros(len(runs))  # with no process error, the parameters fix the stock
        with_log_q = [ends.get(_covariance_name(NOW, FIRST_Q + k), zero) for k in range(count)]
        return Filtered(
            innovations=records[:count][seen],
            variances=records[count:][seen],
            states={name: ends[f"@estimate {name}"] for name in starts},
            variance=ends.get(_covariance_name(NOW, NOW), zero),
            log_q=np.array([ends[f"@log q {k}"] for k in range(count)]),
            covariance=np.array(with_log_q),
        )


def _covariance_name(i: int, j: int) -> str:
    """Return the name under which the loop carries an entry of the covariance, for i <= j."""
    return f"@covariance {i} {j}"


class _Builder:
    """A writer of the filter's steps, which take effect in the first tick of each year.

    `one_run` is the model's own year. The filter holds a copy of it called "base", which runs on
    from each estimate, and with process error another called "twin", which starts a little higher.
    """

    def __init__(
        self,
        model: Model,
        one_run: Recurrence,
        surveys: Sequence[Series],
        errors: Mapping[str, sp.Expr],
    ) -> None:
        """Start with no steps, and find the stocks among what the model's year carries."""
        self._equations = equations = model.equations
        self._one_run = one_run
        self._surveys = surveys
        self._errors = errors
        self._steps: list[tuple[sp.Symbol, sp.Expr]] = []
        self._carried: list[tuple[sp.Symbol, sp.Expr]] = []
        # The states and their lags, without the year's own working values.
        self._stocks = [symbol for symbol, _ in one_run.carried if not symbol.name.startswith("@")]
        # The states that a correction multiplies: the stocks that count in the abundance.
        counted = bases_in(equations.abundance)
        self._counted = {s.name for s in equations.states if s.name in counted and s.lower == 0}
        self._size = FIRST_Q + len(surveys)  # of the filter's state

    def recurrence(self, catches: Iterable[sp.Symbol]) -> Recurrence:
        """Return the filter's year: predict, update by each survey, and run the model on.

        It records each survey's standardised innovation, and then each one's variance.
        """
        surveys = range(len(self._surveys))
        predicted = self._floored_stocks("base")
        abundance = self._let(self._equations.abundance.xreplace(predicted))
        level = self._let(sp.log(abundance))
        mean = [internal("last level"), level]
        mean += [internal(f"log q {k}") for k in surveys]
        covariance = self._predicted_covariance(predicted, abundance)
        innovations = []
        variances = []
        for k in surveys:
            innovation, variance = self._update(k, mean, covariance)
            innovations.append(self._carry(f"@innovation {k}", innovation))
            variances.append(self._carry(f"@variance {k}", variance))

        self._carry("@last level", mean[NOW])
        for k in surveys:
            self._carry(f"@log q {k}", mean[FIRST_Q + k])
        for i, j in self._upper_triangle(NOW if self._errors else FIRST_Q):
            self._carry(_covariance_name(i, j), covariance[i, j])
        correction = self._let(sp.exp(mean[NOW] - level))
        estimates = {
            stock: self._carry(f"@estimate {stock.name}", value)
            for stock, value in self._scaled_stocks(predicted, correction).items()
        }
        self._advance("base", estimates)
        if self._errors:
            self._advance("twin", self._scaled_stocks(estimates, sp.Float(1 + NUDGE)))

        yearly = set()
        noisy = {symbol.name for symbol in catches}
        for k in surveys:
            yearly |= {f"@seen {k}", f"@first {k}", f"@weight {k}", f"@stated {k}"}
            noisy.add(f"@log {k}")
        return Recurrence(
            steps=tuple(self._steps),
            carried=tuple(self._carried),
            recorded=(*innovations, *variances),
            yearly=self._one_run.yearly | yearly,
            noisy=frozenset(noisy),
            cycle=self._one_run.cycle,
            draws=self._one_run.draws,
        )

    def _let(self, value: sp.Expr) -> sp.Expr:
        """Add a step for the `value` and return its symbol, so that expressions stay small."""
        value = sp.S(value)
        if value.is_Atom:
            return value
        symbol = internal(f"filter {len(self._steps)}")
        self._steps.append((symbol, value))
        return symbol

    def _at_opening(self, value: sp.Expr, otherwise: sp.Symbol) -> sp.Expr:
        """Return what is `value` in the year's first tick, and `otherwise` in any later one."""
        return self._let(IfLess(0, OPENS, value, otherwise) if self._one_run.cycle else value)

    def _carry(self, name: str, value: sp.Expr) -> sp.Expr:
        """Keep the year's opening `value` under that name until the next year, and return it."""
        kept = self._at_opening(value, sp.Symbol(name))
        self._carried.append((sp.Symbol(name), kept))
        return kept

    def _upper_triangle(self, first: int) -> list[tuple[int, int]]:
        """Return the places (i, j) in the covariance that have first <= i <= j."""
        return list(combinations_with_replacement(range(first, self._size), 2))

    def _floored_stocks(self, run: str) -> dict[sp.Symbol, sp.Expr]:
        """Return the states and lags that a run has reached, each counted state above its floor.

        The floors have the proportions of the first year, and make up FLOOR of the unfished size.
        """
        starts = {stock: internal(f"start {stock.name}") for stock in self._stocks}
        first_abundance = self._equations.abundance.xreplace(starts)
        share = FLOOR * (self._equations.reference or first_abundance) / first_abundance
        stocks = {}
        for stock, start in starts.items():
            value = internal(f"{run} {stock.name}")
            is_counted = stock.name in self._counted
            stocks[stock] = self._let(Greatest(share * start, value)) if is_counted else value
        return stocks

    def _scaled_stocks(
        self, stocks: Mapping[sp.Symbol, sp.Expr], factor: sp.Expr
    ) -> dict[sp.Symbol, sp.Expr]:
        """Return the `stocks`, with each counted state and its lags multiplied by the `factor`."""
        return {
            stock: self._let(value * factor) if name_and_lag(stock)[0] in self._counted else value
            for stock, value in stocks.items()
        }

    def _predicted_covariance(
        self, predicted: Mapping[sp.Symbol, sp.Expr], abundance: sp.Expr
    ) -> sp.Matrix:
        """Return the covariance of the filter's state before this year's surveys.

        With P for the variance of last year's log abundance, this year's has slope^2 P plus the
        process variance. That sums (share sd)^2 over the states, by their shares of the abundance.
        """
        covariance = sp.zeros(self._size)
        for i, j in self._upper_triangle(FIRST_Q):
            covariance[i, j] = covariance[j, i] = sp.Symbol(_covariance_name(i, j))
        if not self._errors:
            return covariance
        total = self._equations.abundance
        twin = total.xreplace(self._floored_stocks("twin"))
        slope = self._let((twin / abundance - 1) / NUDGE)
        process_variance = sp.S.Zero
        for name, sd in self._errors.items():
            state = sp.Symbol(name)
            share = (derivative(total, state) * state / total).xreplace(predicted)
            process_variance += (share * sd) ** 2
        last_variance = sp.Symbol(_covariance_name(NOW, NOW))
        covariance[BEFORE, BEFORE] = last_variance
        covariance[BEFORE, NOW] = covariance[NOW, BEFORE] = self._let(slope * last_variance)
        covariance[NOW, NOW] = self._let(slope**2 * last_variance + process_variance)
        for j in range(FIRST_Q, self._size):
            with_q = sp.Symbol(_covariance_name(NOW, j))
            covariance[BEFORE, j] = covariance[j, BEFORE] = with_q
            covariance[NOW, j] = covariance[j, NOW] = self._let(slope * with_q)
        return covariance

    def _update(
        self, k: int, mean: list[sp.Expr], covariance: sp.Matrix
    ) -> tuple[sp.Expr, sp.Expr]:
        """Update the `mean` and `covariance` in place by survey k, in years that it has a value.

        Return the standardised innovation, and the innovation's variance.
        """
        survey = self._surveys[k]
        q = FIRST_Q + k
        seen = internal(f"seen {k}")
        weight = internal(f"weight {k}") if survey.timing.any() else sp.S.One

        def observed(state: Any) -> sp.Expr:
            """Return the survey's equation, which is linear, applied to a vector like the state."""
            return self._let((1 - weight) * state[BEFORE] + weight * state[NOW] + state[q])

        innovation = self._let(internal(f"log {k}") - observed(mean))
        if survey.log_q is None:  # the first value then sets log q, and has no innovation
            is_first = internal(f"first {k}")
            mean[q] = self._let(mean[q] + is_first * innovation)
            innovation = self._let((1 - is_first) * innovation)
        with_survey = [observed(covariance.row(i)) for i in range(self._size)]
        error_variance = internal(f"stated {k}") ** 2
        if survey.sigma:
            error_variance += sp.Symbol(survey.sigma) ** 2
        variance = self._let(observed(with_survey) + error_variance)
        precision = self._let(seen / variance)
        gains = [self._let(part * precision) for part in with_survey]
        for i, gain in enumerate(gains):
            mean[i] = self._let(mean[i] + gain * innovation)
        for i, j in self._upper_triangle(BEFORE):
            updated = self._let(covariance[i, j] - gains[i] * with_survey[j])
            covariance[i, j] = covariance[j, i] = updated
        return innovation / sp.sqrt(variance), variance

    def _advance(self, run: str, opening: Mapping[sp.Symbol, sp.Expr]) -> None:
        """Add a tick of the model under that run's own names, with the year begun at `opening`."""
        carried = {symbol: internal(f"{run} {symbol.name}") for symbol, _ in self._one_run.carried}
        renamed = dict[sp.Symbol, sp.Expr](carried)
        for stock, value in opening.items():
            renamed[stock] = self._at_opening(value, carried[stock])
        for symbol, value in self._one_run.steps:
            renamed[symbol] = self._let(value.xreplace(renamed))
        for symbol, value in self._one_run.carried:
            self._carried.append((carried[symbol], value.xreplace(renamed)))
