"""Typical sizes of a model's states, controls and payoff, so that solvers see numbers of order 1.

They are measured from the model's own behaviour, which is why the user's units do not matter. A
state is sized by where it starts and by where trial runs take it. A control is sized by its bound,
by what pays best, and by what it takes to move a state. The payoff is sized by how much it varies.

The thresholds here are rough, since a scale need only have the right order of magnitude.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.kernel import Recurrence
from bioecon.compile.tape import Tape, tape_of
from bioecon.dynamics.year import FORCE, UNLIMITED, Year, lags_of
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import internal, without_lags
from bioecon.numerics import tolerances

# The sizes that a quantity might have: zero, and then eight to each order of magnitude.
SIZES = np.concatenate([[0], 10.0 ** np.arange(-30, 30.01, 0.125)])
# Multiples of the initial stock from which unharvested runs start, in order of preference.
START_FACTORS = 10.0 ** np.array([0, 0.5, -0.5, 1, -1, 1.5, 2, -2, 2.5, 3, 4, 5, 6, -3, -4, -6])

UNHARVESTED_YEARS = 1200  # the length of those runs
UNHARVESTED_WINDOW = 200  # years: the last two such windows show whether a run has settled
CONTROLLED_YEARS = 300  # the length of the runs that show how far the controls carry a state
CONTROLLED_WINDOW = 100  # years: the same windows, for those runs
SHORT_RUN = 20  # years over which a constant control is tried

SAME_LEVEL = 0.1  # relative: two levels of a state that differ by less are taken to be the same
DIVERGED = 1e100  # a state beyond this is growing without limit
LARGE_CONTROL = 30  # times its size: a large control, if its `max` allows it
FAR_ABOVE = 100  # times its unharvested level: a start that says nothing of a steady state's size
ORDINARY = 0.7  # of its size: where a variable is held while another is varied
STATE_EFFECT = 0.5  # the relative change in the payoff or in a motion by which a state is sized
CONTROL_EFFECT = 0.1  # the relative change in a state, over a year, by which a control is sized
EARLY_PART = 0.95  # of a path: the part before its controls may become extreme
PAYOFF_SAMPLE = 64  # points at which the payoff is evaluated
SPREAD_SAMPLE = 16  # points at which any other expression is


@dataclass(frozen=True)
class Scales:
    """The typical size of each state, of each control and of the payoff, in the user's units."""

    states: np.ndarray
    controls: np.ndarray
    payoff: float
    resting: np.ndarray  # roughly where each state settles without harvest

    @property
    def variables(self) -> np.ndarray:
        """The sizes of the states, and then those of the controls."""
        return np.concatenate([self.states, self.controls])

    def is_like(self, other: "Scales") -> bool:
        """Return whether each size is within a factor of ten of the other's."""
        ratios = np.append(self.variables / other.variables, self.payoff / other.payoff)
        return bool((np.abs(np.log10(ratios)) < 1).all())


@lru_cache(maxsize=64)
def _trial_recurrence(equations: Equations, periods: float) -> Recurrence:
    """Return the recurrence for so many `periods` in which the wanted controls are inputs."""
    year = Year(equations, periods)
    wanted = {name: internal(f"amount {name}") for name in equations.control_names}
    year.harvest(wanted)
    recorded = [*(variable.symbol for variable in equations.variables), year.earned()]
    return year.recurrence(recorded, noisy=[amount.name for amount in wanted.values()])


def trial_runs(
    model: Model,
    amounts: np.ndarray,
    start: dict[str, np.ndarray] | None = None,
    frozen: bool = False,
    periods: float = 1,
) -> np.ndarray:
    """Simulate harvests that are planned in advance. Return the records as [what, year, run].

    The rows are the states, the controls and the undiscounted payoff. Each control is its entry in
    `amounts` [control, year, run], cut to what is available. `start` gives each run its own initial
    states. With `frozen`, time stands still in the first year. A "year" is so many `periods`.
    """
    _, years, runs = amounts.shape
    recurrence = _trial_recurrence(model.equations, periods)
    values = model.values(start)
    control_names = model.equations.control_names
    inputs = {f"@amount {name}": amount for name, amount in zip(control_names, amounts)}
    inputs[FORCE.name] = 0.0
    if frozen:
        inputs |= {name: np.repeat(series, years) for name, series in model.inputs(1).items()}
    else:
        inputs |= model.inputs(years, needed=max(1, years - 1), length=model.time().years(periods))
    inputs |= model.starting_values(values, lags_of(recurrence))
    _, records = recurrence.run(values.plus(inputs), years, runs, np.arange(years))
    return records


@lru_cache(maxsize=8)
def scales_of(model: Model) -> Scales:
    """Return the model's usual scales, which need no solution.

    A state's size is the larger of its initial and its unharvested level, unless the controls
    carry it over twice as far. A state that starts and settles at zero takes its size from its own
    equation, or from its effects. It never borrows another state's, which is in other units.
    """
    equations = model.equations
    initial = np.array(list(model.starting_values(model.values(), {}).values()), dtype=float)
    unharvested = _unharvested_levels(model, initial)
    states = np.maximum(np.abs(initial), np.abs(unharvested))
    controls = _control_scales(model, states)
    controlled = _controlled_levels(model, states, controls)
    states = np.where(controlled > 2 * states, controlled, states)
    for k in np.flatnonzero(states == 0):
        states[k] = _size_by_effect(model, states, controls, equations.states[k].name)
    controls = _control_scales(model, states)
    return Scales(states, controls, _payoff_scale(model, states, controls), unharvested)


def steady_state_scales(model: Model) -> Scales:
    """Return the scales for finding steady states.

    They are the usual ones, but as if any stock that starts far above its unharvested level began
    at that level.
    """
    usual = scales_of(model)
    start = model.starting_values(model.values(), {})
    lowered = {}
    for (name, initial), level in zip(start.items(), usual.resting.tolist()):
        if 0 < FAR_ABOVE * abs(level) < abs(initial):
            lowered[name] = level
    if not lowered:
        return usual
    return scales_of(replace(model, given={**model.given, **lowered}))


def scales_along(model: Model, series: np.ndarray, last_weight: float = 1.0) -> Scales:
    """Return scales read off the path `series` [variable, period].

    A variable's size is its largest value, or its usual size if it is zero all along the path. A
    control's last values may be extreme, so they count only if it is zero until then.
    `last_weight` is the discount weight at the end of the path.
    """
    usual = scales_of(model)
    state_count = len(model.equations.states)
    magnitudes = np.nan_to_num(np.abs(series), posinf=0)
    early_periods = max(int(EARLY_PART * magnitudes.shape[1]) - 2, 1)
    early_controls = magnitudes[state_count:, :early_periods].max(axis=1)
    is_used_early = early_controls > tolerances.STALLED * usual.controls
    controls = np.where(is_used_early, early_controls, magnitudes[state_count:].max(axis=1))

    sizes = np.append(magnitudes[:state_count].max(axis=1), controls)
    is_zero = sizes <= tolerances.STALLED * usual.variables
    sizes = np.where(is_zero, usual.variables, sizes)
    payoff = _payoff_change_along(model, series, early_periods, last_weight) or usual.payoff
    return Scales(sizes[:state_count], sizes[state_count:], float(payoff), usual.resting)


def _payoff_change_along(
    model: Model, series: np.ndarray, early_periods: int, last_weight: float
) -> float:
    """Return the most that the payoff and scrap value move when variables are cut by up to a half.

    The first `early_periods` of the path are sampled, most densely at its start. Each change is
    discounted at the rate that gives the end of the path its `last_weight`.
    """
    equations = model.equations
    periods = np.linspace(0, 1, PAYOFF_SAMPLE) ** 2 * (early_periods - 1)
    sample = series[:, periods.astype(int)]
    reduced = sample * np.random.default_rng(0).uniform(0.5, 1, sample.shape)
    tape = tape_of(_lag_free(equations).payoff, equations.scrap or sp.S.Zero)

    def earnings_at(points: np.ndarray) -> np.ndarray:
        values = model.held_at(dict(zip(equations.variable_names, points)))
        return tape.stacked(values, (PAYOFF_SAMPLE,))

    before = earnings_at(sample)
    after = earnings_at(reduced)
    with np.errstate(all="ignore"):
        weights = last_weight ** (periods / series.shape[1])
        changes = np.abs(after - before).sum(axis=0) * weights
    return float(changes.max(where=np.isfinite(changes), initial=0))


def spreads_of(
    model: Model, scales: Scales, expressions: Sequence[sp.Expr], values: Mapping[str, Any]
) -> np.ndarray:
    """Return the range of each expression over ordinary stocks and controls, or 1 if it has none.

    Each variable is drawn from a tenth to the whole of its scale. `values` has the constants.
    """
    names = model.equations.variable_names
    fractions = np.random.default_rng(0).uniform(0.1, 1, (len(names), SPREAD_SAMPLE))
    sample = dict(zip(names, scales.variables[:, None] * fractions))
    inputs = ChainMap(sample, model.present, values)  # type: ignore[arg-type]
    tape = tape_of(*map(without_lags, expressions))
    outputs = tape.stacked(inputs, (SPREAD_SAMPLE,)).reshape(-1, SPREAD_SAMPLE)
    spreads = np.ptp(np.nan_to_num(outputs), axis=1)
    return np.where(spreads > 0, spreads, 1.0)


def _spans_in_year(model: Model) -> int:
    """Return the number of spans into which trial runs cut a year; 1 in discrete time.

    A trial run lasts a fixed number of spans, so a fast model takes as many steps as a slow one.
    """
    return max(model.time().cuts // 2, 1)


def _constant_control_runs(
    model: Model, amounts: np.ndarray, years: int, start: dict[str, np.ndarray] | None = None
) -> np.ndarray:
    """Return trial runs [what, year, run] with the controls held at `amounts` [control, run].

    With seasons, the first of each year is kept. In a fast model, each "year" is a shorter span.
    """
    seasons = model.time().steps
    plan = np.repeat(amounts[:, None], years * seasons, axis=1)
    runs = trial_runs(model, plan, start=start, frozen=True, periods=1 / _spans_in_year(model))
    return runs[:, ::seasons]


def _unharvested_levels(model: Model, initial: np.ndarray) -> np.ndarray:
    """Return each state's long-run mean without harvest, or its `initial` value if it has none.

    Runs start from several multiples of the initial stock. The first of those in which the most
    states persist at a steady level is used.
    """
    equations = model.equations
    base = initial if initial.any() else np.ones_like(initial)
    start = {state.name: size * START_FACTORS for state, size in zip(equations.states, base)}
    no_harvest = np.zeros((len(equations.controls), len(START_FACTORS)))
    runs = _constant_control_runs(model, no_harvest, UNHARVESTED_YEARS, start)[: len(initial)]
    with np.errstate(all="ignore"):
        earlier = runs[:, -2 * UNHARVESTED_WINDOW : -UNHARVESTED_WINDOW].mean(axis=1)
        late = runs[:, -UNHARVESTED_WINDOW:].mean(axis=1)  # [state, start]
        persists = np.abs(late - earlier) <= SAME_LEVEL * np.abs(late)
        persists &= np.abs(late) < DIVERGED
        persists &= np.abs(late) > tolerances.ROUNDING * np.abs(runs).max(axis=1)
        # A level that follows its start, as a mine's does, is no equilibrium. So a level from any
        # start but the stated one must also be reached from another.
        is_alike = np.abs(late[:, :, None] - late[:, None]) <= SAME_LEVEL * np.abs(late[:, None])
        persists[:, 1:] &= is_alike.sum(axis=1)[:, 1:] > 1
    best = int(persists.sum(axis=0).argmax())
    return np.where(persists[:, best], late[:, best], initial)


def _controlled_levels(model: Model, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Return how far constant controls carry each state, if they add to it, as to a lake.

    The three runs have no controls, ordinary ones, and large ones. The last counts only for states
    whose `min` is zero. A state that does not level off is measured only if it has no size yet,
    and then after a few years; otherwise it gets 0.
    """
    equations = model.equations
    amounts = controls[:, None] * [0, 1, LARGE_CONTROL]
    is_unbounded = [control.upper is None for control in equations.controls]
    amounts[is_unbounded, 2] /= LARGE_CONTROL
    runs = _constant_control_runs(model, amounts, CONTROLLED_YEARS)[: len(states)]
    magnitudes = np.nan_to_num(np.abs(runs))  # [state, year, run]
    earlier = magnitudes[:, -2 * CONTROLLED_WINDOW : -CONTROLLED_WINDOW].max(axis=1)
    late = magnitudes[:, -CONTROLLED_WINDOW:].max(axis=1)
    levels_off = (late < (1 + SAME_LEVEL) * earlier) & (late < DIVERGED)
    levels = np.where(levels_off, late, 0)
    is_stock = np.array([state.lower == 0 for state in equations.states])
    long_run = np.where(is_stock, levels.max(axis=1), levels[:, :2].max(axis=1))
    short_run = magnitudes[:, :SHORT_RUN, :2].max(axis=(1, 2))
    uses_short_run = (states == 0) & (short_run < DIVERGED)
    return np.where(uses_short_run, np.maximum(long_run, short_run), long_run)


def _size_by_effect(model: Model, states: np.ndarray, controls: np.ndarray, name: str) -> float:
    """Return the least value of a state that changes the payoff, or a motion, by over a half.

    The change is from their values with the state at zero, and only the motions of states that
    have a size count. If no value has such an effect, the size is 1.
    """
    equations = model.equations
    lag_free = _lag_free(equations)
    motions = [motion for motion, size in zip(lag_free.motions, states) if size]
    point = dict(zip(equations.variable_names, ORDINARY * np.append(states, controls)))
    values = model.values().plus(model.present | point | {name: SIZES})
    with np.errstate(all="ignore"):
        outputs = tape_of(lag_free.payoff, *motions).stacked(values, SIZES.shape)
        has_baseline = np.abs(outputs[:, 0]) > 0
        changes = np.abs(outputs / outputs[:, :1] - 1)[has_baseline]
    effective_sizes = SIZES[(changes > STATE_EFFECT).any(axis=0)]
    return float(effective_sizes[0]) if len(effective_sizes) else 1.0


class _LagFree(NamedTuple):
    """A model's equations with each lag replaced by its variable."""

    motions: list[sp.Expr]
    payoff: sp.Expr
    depends_on_control: np.ndarray  # [state, control]: whether the motion involves the control


@lru_cache(maxsize=64)
def _lag_free(equations: Equations) -> _LagFree:
    motions = [without_lags(state.motion) for state in equations.states]
    pattern = Tape(motions).pattern(equations.control_names)
    return _LagFree(motions, without_lags(equations.payoff or sp.S.Zero), pattern)


def _control_scales(model: Model, states: np.ndarray) -> np.ndarray:
    """Return each control's size: the least of its bound, what pays best, and what moves a state.

    Where only a bound gives a size, or nothing does, the constant level that earns most over some
    years is preferred, if there is one. Failing all of these, the size is 1.
    """
    count = len(model.equations.controls)
    natural = np.empty(count)
    bounds = np.empty(count)
    for index in range(count):
        natural[index], bounds[index] = _natural_size_and_bound(model, states, index)
    sizes = np.minimum(natural, bounds)
    sizes[np.isinf(sizes)] = 1.0
    if model.equations.payoff is None:
        return sizes
    for k in np.flatnonzero(np.isinf(natural)):
        level = _best_constant_level(model, sizes, int(k))
        if level:
            sizes[k] = level
    return sizes


def _best_constant_level(model: Model, controls: np.ndarray, index: int) -> float:
    """Return the constant level of one control that earns most, or 0 if the earnings have no peak.

    The other controls are held at their sizes. The level is the one that was in fact taken in the
    first year, which may be less than was wanted.
    """
    levels = SIZES[::2]
    amounts = np.tile(controls[:, None], len(levels))
    amounts[index] = levels
    runs = _constant_control_runs(model, amounts, SHORT_RUN)
    with np.errstate(all="ignore"):
        best = _interior_peak(runs[-1].sum(axis=0))
    if not best:
        return 0.0
    taken_in_span = runs[len(model.equations.states) + index, 0, best]
    return float(abs(taken_in_span) * _spans_in_year(model))


def _interior_peak(payoffs: np.ndarray) -> int:
    """Return the position of the greatest payoff if there are lower ones on both sides, or 0."""
    best = int(np.nan_to_num(payoffs, nan=-np.inf).argmax())
    rises = best > 0 and payoffs[best] > payoffs[best - 1]
    if rises and (payoffs[best:] < payoffs[best]).any():
        return best
    return 0


def _natural_size_and_bound(model: Model, states: np.ndarray, index: int) -> tuple[float, float]:
    """Return a control's natural size and its `max`. Either is infinite if there is none.

    The natural size is the lesser of that which pays best in one period, and that which moves a
    state by a tenth in a year. The states are at ordinary sizes, and the other controls at zero.
    """
    equations = model.equations
    control = equations.controls[index]
    ordinary = np.append(ORDINARY * states, np.zeros(len(equations.controls)))
    point = dict(zip(equations.variable_names, ordinary))
    values = model.values().plus(model.present | point | {control.name: SIZES})
    lag_free = _lag_free(equations)

    affected = np.flatnonzero(lag_free.depends_on_control[:, index] & (states > 0))
    motions = tape_of(*(lag_free.motions[k] for k in affected)).stacked(values, SIZES.shape)
    motions = motions.reshape(len(affected), len(SIZES))
    upper = UNLIMITED if control.upper is None else control.upper
    most = tape_of(without_lags(upper)).stacked(values, SIZES.shape)[0, 0]
    with np.errstate(all="ignore"):
        effects = np.abs(motions - motions[:, :1]) * equations.time.steps / states[affected, None]
    # An effect with no value counts as a large one, unless even the smallest control has none.
    is_small_effect = effects.max(axis=0, initial=0) < CONTROL_EFFECT
    is_effective = ~is_small_effect & np.isfinite(effects[:, 1]).all()

    best = _interior_peak(tape_of(lag_free.payoff).stacked(values, SIZES.shape)[0])
    # A control too small to move the stock at all can seem to pay, by rounding error alone.
    if is_effective.any() and effects[:, best].max() < tolerances.ROUNDING:
        best = 0
    candidates = np.append(SIZES[is_effective][:1], SIZES[best])
    natural = min(candidates[candidates > 0], default=np.inf)
    bound = most if 0 < most < UNLIMITED else np.inf
    return natural, bound


def _payoff_scale(model: Model, states: np.ndarray, controls: np.ndarray) -> float:
    """Return how much the payoff varies over ordinary stocks and controls, or 1 if it does not.

    It is the range from the 15th to the 85th percentile, with each variable drawn from a twentieth
    to the whole of its size.
    """
    equations = model.equations
    if equations.payoff is None:
        return 1.0
    sizes = np.concatenate([states, controls])
    fractions = np.random.default_rng(0).uniform(0.05, 1, (len(sizes), PAYOFF_SAMPLE))
    sample = dict(zip(equations.variable_names, sizes[:, None] * fractions))
    values = model.values().plus(model.present | sample)
    payoffs = tape_of(without_lags(equations.payoff)).stacked(values, (PAYOFF_SAMPLE,))[0]
    payoffs = payoffs[np.isfinite(payoffs)]
    if not payoffs.size:
        return 1.0
    high, low = np.percentile(payoffs, [85, 15])
    return float(high - low) or 1.0
