"""Converts between a model's series through time and the vector x of its Pyomo model's unknowns."""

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
UNIT_PERCENTILE = 90  # of an auxiliary's size on random paths, which is taken as its unit


class Unknowns:
    """A Pyomo model as an `nlp`, with the place in x of every variable at every point.

    Constraints and variables that are added to the Pyomo model afterwards are not seen.
    """

    def __init__(self, transcription: Transcription) -> None:
        """Read the Pyomo model, and give each of its variables a stage and a duration."""
        self.transcription = transcription
        self.form = transcription.form
        self.point_count = transcription.last_point + 1
        bridge = Bridge(transcription.model)
        states = transcription.states

        # For each state, control and auxiliary: the points at which it has a Pyomo variable, and
        # the positions of those in x.
        self._points: dict[str, np.ndarray] = {}
        self._positions: dict[str, np.ndarray] = {}
        stages = np.zeros(len(bridge.variables), dtype=int)
        is_positive = np.zeros(len(stages), dtype=bool)
        durations = np.ones(len(stages))
        self._is_added = np.ones(len(stages), dtype=bool)  # by a user
        for name in [*transcription.equations.variable_names, *self.form.auxiliaries]:
            members = transcription.components[name]._data
            points = np.array(sorted(members), dtype=int)
            positions = np.array([bridge.position[id(members[t])] for t in points], dtype=int)
            self._points[name] = points
            self._positions[name] = positions
            self._is_added[positions] = False
            stages[positions] = transcription.stages(points, is_state=name in states)
            is_positive[positions] = name in self.form.positive
            if name not in states:
                durations[positions] = transcription.durations(points)
        _set_added_stages(bridge, stages, self._is_added)
        # Variables that a user added keep their own values, as their guess and their unit.
        self._given_x = np.array([v.value or 0.0 for v in bridge.variables], dtype=float)

        stocks = [self._positions[name] for name in states]
        self.stocks_by_point = np.array(stocks)  # positions in x, as [state, point]
        # The program's `stocks` are those between periods. In continuous time, a stock within the
        # periods is a further series.
        series = [stock[transcription.period_starts] for stock in stocks]
        series += [positions for name, positions in self._positions.items() if name not in states]
        series += [np.delete(stock, transcription.period_starts) for stock in stocks]
        longest_lag = max(self.form.lags.values(), default=0)
        self.nlp = NLP(bridge, stages, is_positive, series, len(states), longest_lag, durations)

        self.dynamics = self._rows_of_dynamics()
        # Any other constraint lasts as long as the briefest of its variables.
        for group in bridge.groups:
            if len(group.variables):
                is_constraint = group.rows < self.nlp.constraint_count
                others = group.only(is_constraint & ~np.isin(group.rows, self.dynamics))
                self.nlp.row_durations[others.rows] = durations[others.variables].min(axis=0)

    def _rows_of_dynamics(self) -> np.ndarray:
        """Return the row [state, point] that gives each stock, or -1 if a user has removed it."""
        row_of = {id(constraint): k for k, constraint in enumerate(self.nlp.bridge.constraints)}
        dynamics = self.transcription.model.dynamics
        rows = np.full(self.stocks_by_point.shape, -1)
        for k, name in enumerate(self.transcription.states):
            for point in range(self.point_count):
                if (name, point) in dynamics:
                    rows[k, point] = row_of.get(id(dynamics[name, point]), -1)
        return rows

    def units(self, model: Model, scales: Scales) -> np.ndarray:
        """Return the unit of each entry of x.

        A state or a control has its scale. An auxiliary has the size that it reaches when those
        vary at random up to their scales. A variable that a user added has its own value.
        """
        sizes = dict(zip(model.equations.variable_names, scales.variables))
        random = np.random.default_rng(0)
        draws = {n: size * random.uniform(0.1, 1, self.point_count) for n, size in sizes.items()}
        sample = self._with_derived_series(model, draws)
        for name in self.form.auxiliaries:
            size = np.nanpercentile(np.abs(np.append(sample[name], 0)), UNIT_PERCENTILE)
            sizes[name] = 1.0 if size == 0 else size
        units = np.where(self._given_x != 0, np.abs(self._given_x), 1.0)
        for name, positions in self._positions.items():
            units[positions] = sizes[name]
        return self._with_balancing_units(units)

    def _with_balancing_units(self, units: np.ndarray) -> np.ndarray:
        """Return `units`, with one for each variable that a user added with no value.

        It is the least amount that moves one of its rows as much as a unit of any other variable in
        that row can.
        """
        bridge = self.nlp.bridge
        is_unsized = self._is_added & (self._given_x == 0)
        balancing = np.full(len(units), np.inf)
        for group in bridge.groups:
            if not is_unsized[group.variables].any():
                continue
            arguments = group.arguments(units / 2, bridge.constants)
            slopes = np.abs(group.shape.first.stacked(arguments, group.rows.shape))
            moves = (slopes * np.where(is_unsized, 0, units)[group.variables]).max(axis=0)
            with np.errstate(all="ignore"):
                np.fmin.at(balancing, group.variables, np.where(moves > 0, moves / slopes, np.nan))
        return np.where(is_unsized & np.isfinite(balancing), balancing, units)

    def vector(self, model: Model, guess: np.ndarray) -> np.ndarray:
        """Return x for a `guess` [variable, period], with 0 for whatever is not finite."""
        paths = dict(zip(model.equations.variable_names, self.transcription.at_points(guess)))
        series = self._with_derived_series(model, paths)
        x = self._given_x.copy()
        for name, positions in self._positions.items():
            x[positions] = np.nan_to_num(series[name][self._points[name]], posinf=0, neginf=0)
        return x

    def starting_vector(self, model: Model, guess: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return x for a `guess` as a start for Ipopt.

        A variable that must stay positive is kept off zero, and any other from being huge.
        """
        x = self.vector(model, guess)
        most = LARGEST_GUESS * units
        floor = tolerances.ZERO * units
        return np.where(self.nlp.is_positive, np.maximum(x, floor), np.clip(x, -most, most))

    def by_interval(self, series: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return `series` by point as the search has them, [variable, interval].

        In continuous time a state is taken at an interval's start, and a control at its middle
        collocation point.
        """
        rows = np.array([*series.values()])
        points = self.transcription.equations.time.points_per_interval
        if points == 1:
            return rows
        count = len(self.transcription.states)
        return np.vstack([rows[:count, :-1:points], rows[count:, points - 1 :: points]])

    def cleaned(self, solution: Solution) -> Solution:
        """Return `solution` without rounding errors that a reader would see.

        A value that is all but on its lower bound is put on it, and a variable that is all but
        zero throughout is made zero. A variable that must stay positive has no such allowance.
        """
        lower = self.nlp.bridge.lower
        rounding = np.where(self.nlp.is_positive, 0, tolerances.EXACT) * solution.scaling.units
        x = np.where(solution.x - lower < rounding, lower, solution.x)
        for positions in self._positions.values():
            if (np.abs(x[positions]) < rounding[positions]).all():
                x[positions] = 0.0
        if np.array_equal(x, solution.x):
            return solution
        return replace(solution, x=x, value=objective_at(self.nlp, x))

    def read(self, model: Model, solution: Solution) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return each state and control at every point, and the payoff at every point.

        Where a control has no value of its own, it has its latest one, or else its first.
        """
        lower = self.nlp.bridge.lower
        x = np.where(solution.x - lower < 2 * NOTHING * solution.scaling.units, lower, solution.x)
        every_point = np.arange(self.point_count)
        values = {}
        for name in model.equations.variable_names:
            latest = np.searchsorted(self._points[name][1:], every_point, side="right")
            values[name] = x[self._positions[name][latest]]

        series = self._with_derived_series(model, values)
        for name in self.form.auxiliaries:  # the solver's own value has no cancellation in it
            series[name][self._points[name]] = x[self._positions[name]]
        inputs = model.values().plus(series)
        (payoff,) = tape_of(self.form.payoff).stacked(inputs, (self.point_count,))
        payoff = payoff + 0.0  # which turns -0.0 into 0.0
        if np.isnan(payoff).any():  # 0/0, with nothing taken from no stock
            is_idle = ~np.any([values[name] for name in model.equations.control_names], axis=0)
            payoff[is_idle & np.isnan(payoff)] = 0.0
        return values, payoff

    def _with_derived_series(
        self, model: Model, paths: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Return the variables' `paths` by point, with the lags, inputs and auxiliaries on them."""
        form = self.form
        values = model.values()
        start = model.starting_values(values, form.lags)
        series = {**paths, **self.transcription.inputs(model)}
        for lag in every_lag(form.lags):
            later = series[lagged(lag.variable, lag.years - 1).name]
            series[lag.name] = np.append(start[lag.name], later[:-1])
        for name, expression in {**form.inputs, **form.auxiliaries}.items():
            series[name] = tape_of(expression).stacked(values.plus(series), (self.point_count,))[0]
        return series


def _set_added_stages(bridge: Bridge, stages: np.ndarray, is_added: np.ndarray) -> None:
    """Fill in the `stages` of the variables that a user added.

    Each gets the earliest stage of any row that ties it to variables whose stages are known. That
    is repeated, since it may be tied to them only through other added ones. One that is tied to
    none stays in stage 0.
    """
    has_stage = ~is_added
    while not has_stage.all():
        earliest = np.full(len(stages), np.inf)
        for group in bridge.groups:
            if len(group.variables):
                latest = np.where(has_stage, stages, -1)[group.variables].max(axis=0)
                row_stages = np.where(latest < 0, np.inf, latest)
                by_variable = np.broadcast_to(row_stages, group.variables.shape)
                np.minimum.at(earliest, group.variables, by_variable)
        is_reached = ~has_stage & np.isfinite(earliest)
        if not is_reached.any():
            break
        stages[is_reached] = earliest[is_reached]
        has_stage |= is_reached
