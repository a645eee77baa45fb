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
from bioecon.model.variables import bases_in, dated, internal

FLOOR = 1e-3  # of the unfished size: the least that a predicted stock is taken to be
NUDGE = 1e-4  # of the twin's stock
VAGUE = 1e4  # the variance of a log q that has no prior. It is centred on the first value.
BEFORE, NOW = 0, 1  # places in the filter's state, which each survey's log q follows


@dataclass(frozen=True)
class Series:
    """What the filter is told of a survey. Arrays have an entry for each year."""

    name: str
    timing: np.ndarray  # the part of the year that has passed
    stated_sd: np.ndarray  # of the log
    sigma: str | None = None  # the name of an error that is added to that
    log_q: tuple[float, float] | None = None  # the mean and variance of its prior, if it has one


class Data(NamedTuple):
    """From the first year to that of the estimate. One column may serve every run."""

    logs: np.ndarray  # [survey, year, run], NaN where no run has a value
    catches: np.ndarray  # [control or total, year, run]; the last year's is not used


class Inputs(NamedTuple):
    """The data, under the loop's own names."""

    yearly: dict[str, Any]
    by_run: dict[str, np.ndarray]  # [period, run]


class Filtered(NamedTuple):
    innovations: np.ndarray  # [value, run], each over its standard deviation
    variances: np.ndarray  # [value, run]
    states: dict[str, np.ndarray]  # with their lags, at the start of the last year
    variance: np.ndarray  # of the log abundance then
    log_q: np.ndarray  # [survey, run]
    covariance: np.ndarray  # of each of those with the log abundance


class Filter:
    """`errors` are the states' process sds. `controls` name the rows of the catches."""

    def __init__(
        self,
        model: Model,
        controls: Sequence[str],
        surveys: Sequence[Series],
        errors: Mapping[str, sp.Expr],
    ) -> None:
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
        years = data.logs.shape[1]
        yearly: dict[str, Any] = self.model.inputs(years, max(years - 1, 1), 1)
        by_run = {symbol.name: rows for symbol, rows in zip(self._catches.values(), data.catches)}
        for k, (survey, logs) in enumerate(zip(self.surveys, data.logs)):
            weight = np.ones(years)
            sd = survey.stated_sd[:years]
            if survey.timing.any():  # its value is used at the start of the next year
                logs = np.vstack([np.full_like(logs[:1], np.nan), logs[:-1]])
                weight = np.roll(survey.timing[:years], 1)
                sd = np.roll(sd, 1)
            is_seen = ~np.isnan(logs[:, 0])
            yearly[f"@seen {k}"] = 1.0 * is_seen
            yearly[f"@first {k}"] = 1.0 * (is_seen & (is_seen.cumsum() == 1))
            yearly[f"@weight {k}"] = weight
            yearly[f"@stated {k}"] = np.where(is_seen, sd, 1.0)
            by_run[f"@log {k}"] = np.where(is_seen[:, None], logs, 0.0)
        periods = self._loop.draws
        return Inputs(yearly, {name: rows.repeat(periods, axis=0) for name, rows in by_run.items()})

    def run(self, batch: Mapping[str, Any], inputs: Inputs, runs: np.ndarray) -> Filtered:
        """With each member of the `batch` given the data of its entry in `runs`."""
        yearly, by_run = inputs
        values = self.model.values(batch)
        starts = self.model.starting_values(values, self._lags)
        known: dict[str, Any] = {symbol.name: 0.0 for symbol, _ in self._loop.carried}
        for name, value in starts.items():
            known[f"@start {name}"] = known[f"@base {name}"] = known[f"@twin {name}"] = value
        for k, survey in enumerate(self.surveys):
            known[f"@log q {k}"], known[_entry(2 + k, 2 + k)] = survey.log_q or (0.0, VAGUE)
        known |= {name: rows.take(runs, axis=1) for name, rows in by_run.items()}
        years = len(yearly["year"])
        ends, records = self._loop.run(
            values.plus({**known, **yearly}), years, len(runs), range(years)
        )
        count = len(self.surveys)
        seen = np.nonzero([yearly[f"@seen {k}"] for k in range(count)])
        zero = np.zeros(len(runs))
        return Filtered(
            innovations=records[:count][seen],
            variances=records[count:][seen],
            states={name: ends[f"@estimate {name}"] for name in starts},
            variance=ends.get(_entry(NOW, NOW), zero),
            log_q=np.array([ends[f"@log q {k}"] for k in range(count)]),
            covariance=np.array([ends.get(_entry(NOW, 2 + k), zero) for k in range(count)]),
        )


def _entry(i: int, j: int) -> str:
    return f"@covariance {i} {j}"


class _Builder:
    """Writes the filter's steps. They take effect in the first tick of each year."""

    def __init__(
        self,
        model: Model,
        one_run: Recurrence,
        surveys: Sequence[Series],
        errors: Mapping[str, sp.Expr],
    ) -> None:
        self._equations = equations = model.equations
        self._one_run = one_run
        self._surveys = surveys
        self._errors = errors
        self._steps: list[tuple[sp.Symbol, sp.Expr]] = []
        self._carried: list[tuple[sp.Symbol, sp.Expr]] = []
        self._stocks = [symbol for symbol, _ in one_run.carried if symbol.name[0] != "@"]
        counted = bases_in(equations.abundance)
        self._counted = {s.name for s in equations.states if s.name in counted and s.lower == 0}
        self._size = 2 + len(surveys)

    def recurrence(self, catches: Iterable[sp.Symbol]) -> Recurrence:
        predicted = self._floored("base")
        abundance = self._let(self._equations.abundance.xreplace(predicted))
        level = self._let(sp.log(abundance))
        mean = [internal("last level"), level]
        mean += [internal(f"log q {k}") for k in range(len(self._surveys))]
        covariance = self._predicted_covariance(predicted, abundance)
        innovations = []
        variances = []
        for k in range(len(self._surveys)):
            innovation, variance = self._update(k, mean, covariance)
            innovations.append(self._held(f"@innovation {k}", innovation))
            variances.append(self._held(f"@variance {k}", variance))

        self._held("@last level", mean[NOW])
        for k, log_q in enumerate(mean[2:]):
            self._held(f"@log q {k}", log_q)
        for i, j in self._pairs(NOW if self._errors else 2):
            self._held(_entry(i, j), covariance[i, j])
        correction = self._let(sp.exp(mean[NOW] - level))
        estimates = {
            stock: self._held(f"@estimate {stock.name}", value)
            for stock, value in self._scaled(predicted, correction).items()
        }
        self._advance("base", estimates)
        if self._errors:
            self._advance("twin", self._scaled(estimates, sp.Float(1 + NUDGE)))

        count = range(len(self._surveys))
        yearly = {f"@{name} {k}" for name in ("seen", "first", "weight", "stated") for k in count}
        return Recurrence(
            steps=tuple(self._steps),
            carried=tuple(self._carried),
            recorded=(*innovations, *variances),
            yearly=self._one_run.yearly | yearly,
            noisy=frozenset({*(s.name for s in catches), *(f"@log {k}" for k in count)}),
            cycle=self._one_run.cycle,
            draws=self._one_run.draws,
        )

    def _let(self, value: sp.Expr) -> sp.Expr:
        value = sp.S(value)
        if value.is_Atom:
            return value
        self._steps.append((internal(f"filter {len(self._steps)}"), value))
        return self._steps[-1][0]

    def _at_opening(self, value: sp.Expr, otherwise: sp.Symbol) -> sp.Expr:
        return self._let(IfLess(0, OPENS, value, otherwise) if self._one_run.cycle else value)

    def _held(self, name: str, value: sp.Expr) -> sp.Expr:
        """The value, which is kept under that name until the next year opens."""
        held = self._at_opening(value, sp.Symbol(name))
        self._carried.append((sp.Symbol(name), held))
        return held

    def _pairs(self, first: int) -> list[tuple[int, int]]:
        return [*combinations_with_replacement(range(first, self._size), 2)]

    def _floored(self, run: str) -> dict[sp.Symbol, sp.Expr]:
        """Where that run has brought the states and lags."""
        starts = {stock: internal(f"start {stock.name}") for stock in self._stocks}
        first = self._equations.abundance.xreplace(starts)
        share = FLOOR * (self._equations.reference or first) / first
        found = {}
        for stock, start in starts.items():
            value = internal(f"{run} {stock.name}")
            is_counted = stock.name in self._counted
            found[stock] = self._let(Greatest(share * start, value)) if is_counted else value
        return found

    def _scaled(
        self, stocks: Mapping[sp.Symbol, sp.Expr], factor: sp.Expr
    ) -> dict[sp.Symbol, sp.Expr]:
        return {
            stock: self._let(value * factor) if dated(stock)[0] in self._counted else value
            for stock, value in stocks.items()
        }

    def _predicted_covariance(
        self, predicted: Mapping[sp.Symbol, sp.Expr], abundance: sp.Expr
    ) -> sp.Matrix:
        covariance = sp.zeros(self._size)
        for i, j in self._pairs(2):
            covariance[i, j] = covariance[j, i] = sp.Symbol(_entry(i, j))
        if not self._errors:
            return covariance
        total = self._equations.abundance
        twin = total.xreplace(self._floored("twin"))
        slope = self._let((twin / abundance - 1) / NUDGE)
        process = sp.S.Zero
        for name, sd in self._errors.items():
            state = sp.Symbol(name)
            share = (derivative(total, state) * state / total).xreplace(predicted)
            process += (share * sd) ** 2
        last = sp.Symbol(_entry(NOW, NOW))
        covariance[BEFORE, BEFORE] = last
        covariance[BEFORE, NOW] = covariance[NOW, BEFORE] = self._let(slope * last)
        covariance[NOW, NOW] = self._let(slope**2 * last + process)
        for j in range(2, self._size):
            with_q = sp.Symbol(_entry(NOW, j))
            covariance[BEFORE, j] = covariance[j, BEFORE] = with_q
            covariance[NOW, j] = covariance[j, NOW] = self._let(slope * with_q)
        return covariance

    def _update(
        self, k: int, mean: list[sp.Expr], covariance: sp.Matrix
    ) -> tuple[sp.Expr, sp.Expr]:
        """Change the `mean` and `covariance` for survey k, in the years that it has a value.

        Gives the standardised innovation, and its variance.
        """
        survey = self._surveys[k]
        q = 2 + k
        seen = internal(f"seen {k}")
        weight = internal(f"weight {k}") if survey.timing.any() else sp.S.One

        def observed(state: Any) -> sp.Expr:
            return self._let((1 - weight) * state[BEFORE] + weight * state[NOW] + state[q])

        innovation = self._let(internal(f"log {k}") - observed(mean))
        if survey.log_q is None:
            is_first = internal(f"first {k}")
            mean[q] = self._let(mean[q] + is_first * innovation)
            innovation = self._let((1 - is_first) * innovation)
        shared = [observed(covariance.row(i)) for i in range(self._size)]
        error = internal(f"stated {k}") ** 2 + (sp.Symbol(survey.sigma) if survey.sigma else 0) ** 2
        variance = self._let(observed(shared) + error)
        precision = self._let(seen / variance)
        gains = [self._let(part * precision) for part in shared]
        for i, gain in enumerate(gains):
            mean[i] = self._let(mean[i] + gain * innovation)
        for i, j in self._pairs(BEFORE):
            covariance[i, j] = covariance[j, i] = self._let(covariance[i, j] - gains[i] * shared[j])
        return innovation / sp.sqrt(variance), variance

    def _advance(self, run: str, opening: Mapping[sp.Symbol, sp.Expr]) -> None:
        """Add a tick of the model under that run's own names, with the year begun at `opening`."""
        kept = {symbol: internal(f"{run} {symbol.name}") for symbol, _ in self._one_run.carried}
        names = dict[sp.Symbol, sp.Expr](kept)
        for stock, value in opening.items():
            names[stock] = self._at_opening(value, kept[stock])
        for symbol, value in self._one_run.steps:
            names[symbol] = self._let(value.xreplace(names))
        for symbol, value in self._one_run.carried:
            self._carried.append((kept[symbol], value.xreplace(names)))
