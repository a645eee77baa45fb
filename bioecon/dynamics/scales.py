"""Typical sizes of a model's quantities, so that solvers work with numbers of order 1.

They are measured from the model's own behaviour, which is why units do not matter.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.kernel import Recurrence
from bioecon.compile.tape import Tape, tape_of
from bioecon.dynamics.year import FORCE, UNLIMITED, Year, lags_of
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import internal, without_lags
from bioecon.numerics import tolerances

SIZES = np.concatenate([[0], 10.0 ** np.arange(-30, 30.01, 0.125)])  # that a quantity might have
GENEROUS = 30  # times its size: a large control, if its `max` allows it
FAR = 100  # times its resting size
LASTING = 20  # years over which a constant control is tried


@dataclass(frozen=True)
class Scales:
    states: np.ndarray
    controls: np.ndarray
    payoff: float
    resting: np.ndarray  # roughly where the unharvested stock settles

    @property
    def variables(self) -> np.ndarray:
        return np.concatenate([self.states, self.controls])

    def is_like(self, other: "Scales") -> bool:
        """Whether each size is within a factor of ten of the other's."""
        ratios = np.append(self.variables / other.variables, self.payoff / other.payoff)
        return bool((np.abs(np.log10(ratios)) < 1).all())


@lru_cache(maxsize=64)
def _trial_recurrence(equations: Equations, periods: float) -> Recurrence:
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
    """States, controls and payoff as [what, year, run] when harvests are planned in advance.

    Each control is its entry in `amounts` [control, year, run], cut to what is available. With
    `frozen`, time stands still in the first year. A "year" is so many `periods`.
    """
    _, years, runs = amounts.shape
    recurrence = _trial_recurrence(model.equations, periods)
    values = model.values(start)
    inputs = {f"@amount {c.name}": amount for c, amount in zip(model.equations.controls, amounts)}
    inputs[FORCE.name] = 0.0
    if frozen:
        inputs |= {name: np.repeat(series, years) for name, series in model.inputs(1).items()}
    else:
        inputs |= model.inputs(years, max(1, years - 1), model.time().years(periods))
    inputs |= model.starting_values(values, lags_of(recurrence))
    return recurrence.run(values.plus(inputs), years, runs, np.arange(years))[1]


@lru_cache(maxsize=8)
def scales_of(model: Model) -> Scales:
    """A state that starts and rests at zero takes its size from its own equation, or its effects.

    It never borrows another state's, which is in other units.
    """
    equations = model.equations
    initial = np.array([*model.starting_values(model.values(), {}).values()], dtype=float)
    resting = _resting(model, initial)
    states = np.maximum(np.abs(initial), np.abs(resting))
    controls = _control_scales(model, states)
    reached = _reached(model, states, controls)
    states = np.where(reached > 2 * states, reached, states)
    for k in np.flatnonzero(states == 0):
        states[k] = _felt_size(model, states, controls, equations.states[k].name)
    controls = _control_scales(model, states)
    return Scales(states, controls, _payoff_scale(model, states, controls), resting)


def scales_at_rest(model: Model) -> Scales:
    """For steady states: as if any stock that starts far above where it rests began there."""
    usual = scales_of(model)
    start = model.starting_values(model.values(), {})
    far = {
        name: rest
        for (name, first), rest in zip(start.items(), usual.resting.tolist())
        if 0 < FAR * abs(rest) < abs(first)
    }
    return scales_of(replace(model, given={**model.given, **far})) if far else usual


def scales_along(model: Model, series: np.ndarray, last_weight: float = 1.0) -> Scales:
    """Read off a path [variable, period], except for what is zero all along it.

    A control's last value is left out, as it may be extreme. The payoff's scale is the most
    that it moves, discounted towards the `last_weight`, when the variables are cut by up to a half.
    """
    usual = scales_of(model)
    equations = model.equations
    count = len(equations.states)
    sizes = np.nan_to_num(np.abs(series), posinf=0)
    states = sizes[:count].max(axis=1)
    earlier = sizes[count:, : max(int(0.95 * sizes.shape[1]) - 2, 1)]
    controls = np.where(
        earlier.max(axis=1) > tolerances.STALLED * usual.controls,
        earlier.max(axis=1),
        sizes[count:].max(axis=1),
    )
    own = np.append(states, controls)
    is_zero = own <= tolerances.STALLED * usual.variables
    states, controls = np.split(np.where(is_zero, usual.variables, own), [count])

    periods = np.linspace(0, 1, 64) ** 2 * (earlier.shape[1] - 1)
    sample = series[:, periods.astype(int)]
    moved = sample * np.random.default_rng(0).uniform(0.5, 1, sample.shape)
    earnings = tape_of(_timeless(equations)[1], equations.scrap or sp.S.Zero)
    before, after = (
        earnings.stacked(model.held_at(dict(zip(equations.variable_names, point))), (64,))
        for point in (sample, moved)
    )
    with np.errstate(all="ignore"):
        changes = np.abs(after - before).sum(axis=0) * last_weight ** (periods / series.shape[1])
    payoff = changes.max(where=np.isfinite(changes), initial=0) or usual.payoff
    return Scales(states, controls, float(payoff), usual.resting)


def spreads_of(
    model: Model, scales: Scales, expressions: Sequence[sp.Expr], values: Mapping[str, Any]
) -> np.ndarray:
    """How much each of the `expressions` varies over ordinary stocks and controls."""
    names = model.equations.variable_names
    fractions = np.random.default_rng(0).uniform(0.1, 1, (len(names), 16))
    sample = dict(zip(names, scales.variables[:, None] * fractions))
    known = ChainMap(sample, model.present, values)  # type: ignore[arg-type]
    found = tape_of(*map(without_lags, expressions)).stacked(known, (16,)).reshape(-1, 16)
    spreads = np.ptp(np.nan_to_num(found), axis=1)
    return np.where(spreads > 0, spreads, 1.0)


def _spans(model: Model) -> int:
    """Into which a trial year is cut. A fast model then takes as many steps as a slow one."""
    return max(model.time().cuts // 2, 1)


def _held_runs(
    model: Model, amounts: np.ndarray, count: int, start: dict[str, np.ndarray] | None = None
) -> np.ndarray:
    """Trial runs with the controls held at `amounts` [control, run], at so many years or spans."""
    steps = model.time().steps
    plan = np.repeat(amounts[:, None], count * steps, axis=1)
    return trial_runs(model, plan, start=start, frozen=True, periods=1 / _spans(model))[:, ::steps]


def _resting(model: Model, initial: np.ndarray) -> np.ndarray:
    """The long-run mean without harvest, from the nearest start at which the stock persists."""
    factors = 10.0 ** np.array([0, 0.5, -0.5, 1, -1, 1.5, 2, -2, 2.5, 3, 4, 5, 6, -3, -4, -6])
    base = initial if initial.any() else np.ones_like(initial)
    start = {state.name: size * factors for state, size in zip(model.equations.states, base)}
    nothing = np.zeros((len(model.equations.controls), len(factors)))
    states = _held_runs(model, nothing, 1200, start)[: len(initial)]
    with np.errstate(all="ignore"):
        earlier = states[:, 800:1000].mean(axis=1)
        late = states[:, 1000:].mean(axis=1)
        level = (np.abs(late - earlier) <= 0.1 * np.abs(late)) & (np.abs(late) < 1e100)
        level &= np.abs(late) > tolerances.ROUNDING * np.abs(states).max(axis=1)
        # A level that follows its start, as a mine's does, is no resting place.
        alike = np.abs(late[:, :, None] - late[:, None]) <= 0.1 * np.abs(late[:, None])
        level[:, 1:] &= alike.sum(axis=1)[:, 1:] > 1
    best = int(level.sum(axis=0).argmax())
    return np.where(level[:, best], late[:, best], initial)


def _reached(model: Model, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """How far ordinary controls carry each state, if they add to it, as to a lake.

    A state that does not level off is measured only if it has no size yet, and after a few years.
    """
    amounts = controls[:, None] * [0, 1, GENEROUS]
    amounts[[control.upper is None for control in model.equations.controls], 2] /= GENEROUS
    runs = np.nan_to_num(np.abs(_held_runs(model, amounts, 300)[: len(states)]))
    early = runs[:, 100:200].max(axis=1)
    late = runs[:, 200:].max(axis=1)
    level = np.where((late < 1.1 * early) & (late < 1e100), late, 0)
    is_stock = np.array([state.lower == 0 for state in model.equations.states])
    level = np.where(is_stock, level.max(axis=1), level[:, :2].max(axis=1))
    soon = runs[:, :LASTING, :2].max(axis=(1, 2))
    return np.where((states == 0) & (soon < 1e100), np.maximum(level, soon), level)


def _felt_size(model: Model, states: np.ndarray, controls: np.ndarray, name: str) -> float:
    """The least value of a state that halves or doubles the payoff or another state's motion."""
    equations = model.equations
    motion, earnings, _ = _timeless(equations)
    others = [m for m, size in zip(motion, states) if size]
    point = dict(zip(equations.variable_names, 0.7 * np.append(states, controls)))
    values = model.values().plus(model.present | point | {name: SIZES})
    with np.errstate(all="ignore"):
        outputs = tape_of(earnings, *others).stacked(values, SIZES.shape)
        moved = np.abs(outputs / outputs[:, :1] - 1)[np.abs(outputs[:, 0]) > 0]
    felt = SIZES[(moved > 0.5).any(axis=0)]
    return float(felt[0]) if len(felt) else 1.0


@lru_cache(maxsize=64)
def _timeless(equations: Equations) -> tuple[list[sp.Expr], sp.Expr, np.ndarray]:
    """Each state's motion and the payoff, without lags, and which controls move which states."""
    motion = [without_lags(state.motion) for state in equations.states]
    moves = Tape(motion).pattern(equations.control_names)
    return motion, without_lags(equations.payoff or sp.S.Zero), moves


def _control_scales(model: Model, states: np.ndarray) -> np.ndarray:
    """Each is the least of its bound, the size that pays best, and that which moves a state.

    Where only a bound gives a size, or nothing does, the best constant level over some years does.
    """
    count = len(model.equations.controls)
    natural, bounds = np.reshape(
        [_control_sizes(model, states, k) for k in range(count)], (-1, 2)
    ).T
    sizes = np.minimum(natural, bounds)
    sizes[np.isinf(sizes)] = 1.0
    for k in np.flatnonzero(np.isinf(natural)) if model.equations.payoff is not None else ():
        sizes[k] = _best_level(model, sizes, int(k)) or sizes[k]
    return sizes


def _best_level(model: Model, controls: np.ndarray, index: int) -> float:
    """The constant control that earns most beside the others at their sizes; 0 if none peaks."""
    levels = SIZES[::2]
    amounts = np.tile(controls[:, None], len(levels))
    amounts[index] = levels
    runs = _held_runs(model, amounts, LASTING)
    with np.errstate(all="ignore"):
        best = _peak(runs[-1].sum(axis=0))
    return (
        float(abs(runs[len(model.equations.states) + index, 0, best]) * _spans(model))
        if best
        else 0.0
    )


def _peak(payoffs: np.ndarray) -> int:
    """The position of the greatest, if there are less on both sides of it; or else 0."""
    best = int(np.nan_to_num(payoffs, nan=-np.inf).argmax())
    rises = best > 0 and payoffs[best] > payoffs[best - 1]
    return best if rises and (payoffs[best:] < payoffs[best]).any() else 0


def _control_sizes(model: Model, states: np.ndarray, index: int) -> tuple[float, float]:
    """The size that pays best or moves a state by a tenth, and the bound; each may be infinite"""
    equations = model.equations
    control = equations.controls[index]
    point = dict(
        zip(equations.variable_names, [*(0.7 * states), *np.zeros(len(equations.controls))])
    )
    values = model.values().plus(model.present | point | {control.name: SIZES})
    upper = UNLIMITED if control.upper is None else control.upper
    motion, earnings, moves = _timeless(equations)
    own = np.flatnonzero(moves[:, index] & (states > 0))
    following = tape_of(*(motion[k] for k in own)).stacked(values, SIZES.shape)
    following = following.reshape(len(own), len(SIZES))
    most = tape_of(without_lags(upper)).stacked(values, SIZES.shape)[0, 0]
    with np.errstate(all="ignore"):
        moved = np.abs(following - following[:, :1]) * equations.time.steps / states[own, None]
    felt = ~(moved.max(axis=0, initial=0) < 0.1) & np.isfinite(moved[:, 1]).all()
    best = _peak(tape_of(earnings).stacked(values, SIZES.shape)[0])
    # A control too small to move the stock at all can seem to pay, by rounding error alone.
    if felt.any() and moved[:, best].max() < tolerances.ROUNDING:
        best = 0
    natural = min((size for size in (*SIZES[felt][:1], SIZES[best]) if size), default=np.inf)
    return natural, most if 0 < most < UNLIMITED else np.inf


def _payoff_scale(model: Model, states: np.ndarray, controls: np.ndarray) -> float:
    """How much the payoff varies over ordinary stocks and harvests."""
    if model.equations.payoff is None:
        return 1.0
    fractions = np.random.default_rng(0).uniform(0.05, 1, (len(states) + len(controls), 64))
    point = np.concatenate([states, controls])[:, None] * fractions
    values = model.values().plus(model.present | dict(zip(model.equations.variable_names, point)))
    payoff = tape_of(without_lags(model.equations.payoff)).stacked(values, (64,))[0]
    payoff = payoff[np.isfinite(payoff)]
    return float(np.subtract(*np.percentile(payoff, [85, 15])) or 1.0) if payoff.size else 1.0
