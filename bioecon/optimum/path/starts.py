"""Paths for Ipopt to start from: steady harvests, pulses, and dynamic programming.

Each is an array [variable, year] with one column more than the horizon.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from bioecon.compile.tape import Tape, evaluate, tape_of
from bioecon.dynamics.scales import Scales, trial_runs
from bioecon.dynamics.year import FORCE, Span, Year, ceiling, yearly_payoff
from bioecon.errors import BioeconError
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.shocks import certain
from bioecon.model.time import Continuous, Time
from bioecon.model.variables import longest_lags, names_in
from bioecon.numerics import tolerances
from bioecon.optimum.bellman.solver import rough
from bioecon.optimum.bellman.stage import Stage

PULSE_PERIODS = (2, 3, 4, 6, 9, 14, 22)
HARVESTS = 161  # in the dynamic programme. Its stocks crowd towards the lowest.
_SHARES = np.concatenate([[0], np.geomspace(1e-7, 0.03, 120)[:-1], np.linspace(0.03, 1, 390)])
FEEDBACK_YEARS = 30  # that Bellman's equation looks ahead, for a start
_WORST = -1e30


def _ranked(runs: np.ndarray, time: Time) -> np.ndarray:
    """Runs from the most valuable down, those that stay defined and alive first."""
    payoff = runs[-1, :-1]
    weights = time.weights(len(payoff))[:, None]
    sound = np.isfinite(runs[:, :-1]).all(axis=(0, 1))
    alive = (runs[0, -1] > tolerances.EXTINCT * np.abs(runs[0]).max(axis=0)) & sound
    value = (np.where(sound, payoff, 0) * weights).sum(axis=0)
    return np.lexsort((-value, ~alive, ~sound))


def steady_guess(model: Model, scales: Scales, horizon: int, time: Time) -> np.ndarray:
    """The best of a range of constant harvests and constant harvest rates."""
    levels, rates = 2.0 ** np.arange(-12, 3), np.array([0.03, 0.1, 0.2, 0.4, 0.6, 0.75, 0.9])
    fractions = np.append(np.minimum(0.5, 0.3 * levels), rates)
    levels = np.append(levels, 30 * rates)
    amounts = scales.controls[:, None, None] * np.tile(levels, (horizon + 1, 1))
    runs = trial_runs(model, amounts, fractions)
    return runs[:-1, :, _ranked(runs, time)[0]]


def other_guesses(model: Model, scales: Scales, horizon: int, time: Time) -> list[np.ndarray]:
    """Standing still, the best two pulse patterns, mining, a random run, and either bound."""
    years = np.arange(horizon + 1)[:, None]
    shapes = [
        (period, phase, depth)
        for period in PULSE_PERIODS
        for phase in (0, period - 1)
        for depth in (0.15, 0.3, 0.5, 0.75)
    ]
    period, phase, depth = np.array(shapes).T
    random = np.random.default_rng(0)
    extra = np.tile([0.8, 0.0, 1e-6, 1 - tolerances.TRACE], (horizon + 1, 1))
    extra[:, 1] = 0.6 * random.random(horizon + 1) ** 4
    fractions = np.hstack([np.where(years % period == phase, depth, 1e-3), extra])
    runs = trial_runs(model, 20 * scales.controls[:, None, None] * fractions, fractions)
    chosen = [*_ranked(runs[:, :, :-4], time)[:2], -4, -3, -2, -1]
    chosen = [-2] if time.is_continuous else chosen  # where no pulse gains by its timing
    still = np.concatenate([runs[: len(scales.states), 0, 0], 0.5 * scales.controls])
    return [np.tile(still[:, None], horizon + 1), *(runs[:-1, :, k] for k in chosen)]


def programmed_guess(
    model: Model,
    scales: Scales,
    horizon: int,
    time: Time,
    constraints: Sequence[Constraint],
    terminal: Mapping[sp.Symbol, float] | None,
) -> np.ndarray | None:
    """The global optimum on a grid, by backward induction, for one state and one control."""
    equations = model.equations
    limits = [*equations.constraints, *constraints]
    if (
        len(equations.variables) != 2
        or equations.lags
        or longest_lags(c.expression for c in limits)
        or any(c.equality for c in limits)
    ):
        return None
    (state,), (control,) = equations.states, equations.controls
    reach = tape_of(control.lower, ceiling(equations, control))
    outputs = [yearly_payoff(equations), state.motion, state.lower, state.upper or sp.oo]
    outputs += [limit.expression for limit in limits if not limit.final]
    outcome: Tape | Span = tape_of(*outputs)
    values = model.values({FORCE.name: time.force})
    if isinstance(time, Continuous):  # the control is held for a year
        year = Year(equations, substeps=max(time.pace // 2, 1))
        year.harvest({control.name: control.symbol})
        reached = year.closing(year.following[state.name])
        outcome = year.function([year.earned(), reached, *map(year.opening, outputs[2:])])
    yearly = model.inputs(horizon + 1, needed=horizon)
    changes = bool(names_in(*outputs, control.lower, ceiling(equations, control)) & yearly.keys())
    first = model.starting_values(values, {})[state.name]
    floor = float(evaluate(state.lower, values.plus(model.present | {state.name: first})))
    floor = max(floor, -4 * scales.states[0])
    stocks = floor + _SHARES * (1.5 * scales.states[0] - floor)

    def options(stock: np.ndarray, t: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Harvests, their payoffs and the next stocks, as [stock, harvest]."""
        now = {name: series[t] for name, series in yearly.items()} | {state.name: stock[:, None]}
        low, high = reach.stacked(values.plus(now), (len(stock), 1))
        low = np.maximum(low, -15 * scales.controls[0])
        span = np.clip(high - low, 0, 30 * scales.controls[0])
        harvest = low + span * np.linspace(0, 1, count) ** 1.5 * (1 - tolerances.TRACE)
        payoff, next_stock, lowest, highest, *slacks = outcome.stacked(
            values.plus(now | {control.name: harvest}), harvest.shape
        )
        allowed = np.isfinite(payoff) & (next_stock >= lowest) & (next_stock <= highest)
        breaches = sum((slack < 0) for slack in slacks) * 1e3 * scales.payoff
        return harvest, np.where(allowed, payoff - breaches, _WORST), np.nan_to_num(next_stock)

    # Overcompensation can carry the stock far above where it rests.
    stocks = floor + (stocks - floor) * np.clip(
        (options(stocks, 0, 9)[2].max() - floor) / (stocks[-1] - floor), 1, 5
    )
    ends = values.plus({name: series[-1] for name, series in yearly.items()} | {state.name: stocks})
    value = np.nan_to_num(
        tape_of(equations.scrap or sp.S.Zero).stacked(ends, stocks.shape)[0],
        nan=_WORST,
        neginf=_WORST,
    )
    if terminal:
        value = (
            value - 100 * scales.payoff * np.abs(stocks - terminal[state.symbol]) / scales.states[0]
        )
    for limit in (limit for limit in limits if limit.final):
        value = value - 1e3 * scales.payoff * (evaluate(limit.expression, ends) < 0)
    later_values = [value]
    for t in reversed(range(horizon)):
        if changes or t == horizon - 1:
            _, payoff, next_stock = options(stocks, t, HARVESTS)
            place = np.interp(next_stock, stocks, np.arange(len(stocks)) * (1 - tolerances.ZERO))
            below, beyond = place.astype(int), place % 1
        elif _change(*later_values[-2:]) < tolerances.TRACE * scales.payoff:
            later_values.append(later_values[-1])  # the policy has stopped changing
            continue
        later = later_values[-1][below] + beyond * np.diff(later_values[-1])[below]
        later_values.append((payoff + time.factor * later).max(axis=1))
    path = np.zeros((2, horizon + 1))
    path[0, 0] = first
    for t in range(horizon):
        harvest, payoff, next_stock = options(path[0, t : t + 1], t, 4 * HARVESTS)
        best = (
            payoff + time.factor * np.interp(next_stock, stocks, later_values[horizon - 1 - t])
        ).argmax()
        path[1, t], path[0, t + 1] = harvest[0, best], next_stock[0, best]
    return path


def feedback_guess(
    model: Model, horizon: int, time: Time, constraints: Sequence[Constraint], is_cut: bool
) -> np.ndarray | None:
    """The path of a rough solution of Bellman's equation, for up to two states.

    If it `is_cut` from a longer one, its end does not matter.
    """
    stated = [*model.equations.constraints, *constraints]
    try:
        stage = Stage(certain(model), time.rate, horizon, constraints, yearly=True)
        if len(stage.names) > 2 or any(c.equality or c.final for c in stated):
            return None
        last = time.periods(FEEDBACK_YEARS)
        long = horizon > 2 * last and time.rate > 0 and not stage.clocks
        # Far from the end, the policy is the one for ever.
        legs: list[tuple[int | None, int]] = [(horizon, horizon)]
        if long:
            legs = [(None, horizon)] if is_cut else [(None, horizon - last), (last, last)]
        parts, start = [], stage.start[:, None]
        for own, periods in legs:
            policy = rough(Stage(certain(model), time.rate, own, constraints, yearly=True))
            parts.append(policy.paths(start, periods))
            start = parts[-1].states[:, -1]
    except BioeconError:
        return None
    states = np.hstack([*(part.states[:, :-1, 0] for part in parts), parts[-1].states[:, -1]])
    controls = np.hstack([part.controls[:, :, 0] for part in parts])
    return np.vstack([states[: len(model.equations.states)], np.pad(controls, ((0, 0), (0, 1)))])


def _change(later: np.ndarray, earlier: np.ndarray) -> float:
    """Between two value functions, apart from a constant, over the stocks that are feasible."""
    gaps = (earlier - later)[earlier > _WORST / 1e6]
    return float(np.ptp(gaps)) if len(gaps) else 0.0
