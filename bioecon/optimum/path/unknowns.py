"""Between a model's yearly series and the vector x of its Pyomo model's unknowns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bioecon.compile.tape import tape_of
from bioecon.dynamics.scales import Scales
from bioecon.model.model import Model
from bioecon.model.variables import every_lag, lagged
from bioecon.numerics import tolerances
from bioecon.optimum.path.bridge import Bridge
from bioecon.optimum.path.extinction import NOTHING
from bioecon.optimum.path.nlp import NLP, Solution, objective_at
from bioecon.optimum.path.transcription import Transcription

LARGEST_GUESS = 1e6  # in scaled units


class Unknowns:
    """The Pyomo model as it stood when this was made."""

    def __init__(self, transcription: Transcription) -> None:
        self.transcription = transcription
        self.form = transcription.form
        self.size = transcription.last + 1
        bridge = Bridge(transcription.model)
        states = transcription.states
        stages = np.zeros(len(bridge.variables), dtype=int)
        positive = np.zeros(len(stages), dtype=bool)
        shares = np.ones(len(stages))
        self._places: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # years and positions in x
        for name in [*transcription.equations.variable_names, *self.form.lifted]:
            members = transcription.parts[name]._data
            years = np.array(sorted(members), dtype=int)
            where = np.array([bridge.position[id(members[t])] for t in years], dtype=int)
            self._places[name] = years, where
            stages[where] = transcription.stages(years, name in states)
            positive[where] = name in self.form.positive
            shares[where] = 1 if name in states else transcription.shares(years)
        _date_added(bridge, stages, np.concatenate([w for _, w in self._places.values()]))
        series = [w for _, w in self._places.values()]
        reach = max([0, *self.form.lags.values()])
        stocks = series[: len(states)]
        nodes = transcription.nodes
        self.stocks_by_point = np.array(stocks)  # positions in x, as [state, point]
        series = [
            *(w[nodes] for w in stocks),
            *series[len(states) :],
            *(np.delete(w, nodes) for w in stocks),
        ]
        self.nlp = NLP(bridge, stages, positive, series, len(states), reach, shares)
        row = {id(constraint): k for k, constraint in enumerate(bridge.constraints)}
        dynamics = transcription.model.dynamics
        years = np.arange(self.size)
        self.dynamics = np.array(  # the rows [state, point], or -1
            [
                [row.get(id(dynamics[n, t]), -1) if (n, t) in dynamics else -1 for t in years]
                for n in states
            ]
        )
        for group in (group for group in bridge.groups if len(group.variables)):
            own = group.only((group.rows < self.nlp.count) & ~np.isin(group.rows, self.dynamics))
            self.nlp.row_shares[own.rows] = shares[own.variables].min(axis=0)
        # Variables that a user added keep their own values, as their guess and their unit.
        self._own = np.array([variable.value or 0.0 for variable in bridge.variables], dtype=float)

    def units(self, model: Model, scales: Scales) -> np.ndarray:
        sizes = dict(zip(model.equations.variable_names, scales.variables))
        random = np.random.default_rng(0)
        draws = {n: size * random.uniform(0.1, 1, self.size) for n, size in sizes.items()}
        sample = self._series(model, draws)
        units = np.where(self._own != 0, np.abs(self._own), 1.0)
        for name, (_, where) in self._places.items():
            if name not in sizes:
                sizes[name] = np.nanpercentile(np.abs(np.append(sample[name], 0)), 90) or 1.0
            units[where] = sizes[name]
        return self._sized(units)

    def _sized(self, units: np.ndarray) -> np.ndarray:
        """An added variable with no value gets the unit that balances the rows that it is in."""
        bridge = self.nlp.bridge
        unsized = self._own == 0
        unsized[np.concatenate([where for _, where in self._places.values()])] = False
        found = np.full(len(units), np.inf)
        for group in (group for group in bridge.groups if unsized[group.variables].any()):
            slopes = np.abs(
                group.shape.first.stacked(
                    group.arguments(units / 2, bridge.constants), group.rows.shape
                )
            )
            moves = (slopes * np.where(unsized, 0, units)[group.variables]).max(axis=0)
            with np.errstate(all="ignore"):
                np.fmin.at(found, group.variables, np.where(moves > 0, moves / slopes, np.nan))
        return np.where(unsized & np.isfinite(found), found, units)

    def exact_vector(self, model: Model, guess: np.ndarray) -> np.ndarray:
        """x for a `guess` [variable, year]."""
        paths = dict(zip(model.equations.variable_names, self.transcription.spread(guess)))
        series = self._series(model, paths)
        x = self._own.copy()
        for name, (years, where) in self._places.items():
            x[where] = np.nan_to_num(series[name][years], posinf=0, neginf=0)
        return x

    def vector(self, model: Model, guess: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The same as a start for Ipopt: not huge, and not at zero under a root."""
        x = self.exact_vector(model, guess)
        most = LARGEST_GUESS * units
        floor = tolerances.ZERO * units
        return np.where(self.nlp.positive, np.maximum(x, floor), np.clip(x, -most, most))

    def by_interval(self, series: Mapping[str, np.ndarray]) -> np.ndarray:
        """As the search has it, [variable, interval]: a state at its start, a control in it."""
        rows = np.array([*series.values()])
        points = self.transcription.equations.time.points_per_interval
        if points == 1:
            return rows
        count = len(self.transcription.states)
        return np.vstack([rows[:count, :-1:points], rows[count:, points - 1 :: points]])

    def cleaned(self, path: Solution) -> Solution:
        """With rounding dust on a bound as the bound itself, and in an idle variable as zero."""
        lower = self.nlp.bridge.lower
        units = path.scaling.units
        dust = np.where(self.nlp.positive, 0, tolerances.EXACT) * units
        x = np.where(path.x - lower < dust, lower, path.x)
        for _, where in self._places.values():
            if (np.abs(x[where]) < dust[where]).all():
                x[where] = 0.0
        if np.array_equal(x, path.x):
            return path
        return replace(path, x=x, value=objective_at(self.nlp, x))

    def read(self, model: Model, path: Solution) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each state and control, and the payoff, at every point."""
        lower = self.nlp.bridge.lower
        x = np.where(path.x - lower < 2 * NOTHING * path.scaling.units, lower, path.x)
        values = {}
        for name in model.equations.variable_names:
            points, where = self._places[name]
            values[name] = x[where[np.searchsorted(points[1:], np.arange(self.size), side="right")]]
        series = self._series(model, values)
        for name in self.form.lifted:  # the solver's own value has no cancellation in it
            series[name][self._places[name][0]] = x[self._places[name][1]]
        inputs = model.values().plus(series)
        payoff = tape_of(self.form.payoff).stacked(inputs, (self.size,))[0] + 0.0
        if np.isnan(payoff).any():  # 0/0, with nothing taken from no stock
            is_idle = ~np.any([values[name] for name in model.equations.control_names], axis=0)
            payoff[is_idle & np.isnan(payoff)] = 0.0
        return values, payoff

    def _series(self, model: Model, paths: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`paths`, each with an entry for every year and one more, and what follows from them."""
        form = self.form
        values = model.values()
        before = model.starting_values(values, form.lags)
        series = {**paths, **self.transcription.inputs(model)}
        for lag in every_lag(form.lags):
            later = series[lagged(lag.variable, lag.years - 1).name]
            series[lag.name] = np.append(before[lag.name], later[:-1])
        for name, expression in {**form.inputs, **form.lifted}.items():
            series[name] = tape_of(expression).stacked(values.plus(series), (self.size,))[0]
        return series


def _date_added(bridge: Bridge, stages: np.ndarray, own: np.ndarray) -> None:
    """A user's own variable belongs to the first year of a row that ties it to dated ones."""
    dated = np.isin(np.arange(len(stages)), own)
    while not dated.all():
        found = np.full(len(stages), np.inf)
        for group in (group for group in bridge.groups if len(group.variables)):
            latest = np.where(dated, stages, -1)[group.variables].max(axis=0)
            rows = np.broadcast_to(np.where(latest < 0, np.inf, latest), group.variables.shape)
            np.minimum.at(found, group.variables, rows)
        if not (fresh := ~dated & np.isfinite(found)).any():
            break
        stages[fresh], dated = found[fresh], dated | fresh
