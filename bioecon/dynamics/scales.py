"""Typical sizes of a model's quantities, so that solvers work with numbers of order 1.

They are measured from the model's own behaviour, which is why units do not matter.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from bioecon.compile.functions import Least
from bioecon.compile.kernel import Recurrence
from bioecon.compile.tape import Tape, tape_of
from bioecon.dynamics.year import FORCE, UNLIMITED, Year, available, lags_of
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import internal, without_lags
from bioecon.numerics import tolerances


@dataclass(frozen=True)
class Scales:
    states: np.ndarray
    controls: np.ndarray
    payoff: float
    resting: np.ndarray  # roughly where the unharvested stock settles

    @property
    def variables(self) -> np.ndarray:
        return np.concatenate([self.states, self.controls])


@lru_cache(maxsize=64)
def _trial_recurrence(equations: Equations, periods: float) -> Recurrence:
    year = Year(equations, periods)
    wanted = {
        c.name: Least(
            internal(f"amount {c.name}"), low + internal("fraction") * (available(c) - low)
        )
        for c in equations.controls
        for low in [sp.S.Zero if c.lower == -sp.oo else c.lower]
    }
    year.harvest(wanted)
    recorded = [*(variable.symbol for variable in equations.variables), year.earned()]
    return year.recurrence(recorded, noisy=["@fraction", *(f"@amount {name}" for name in wanted)])


def trial_runs(
    model: Model,
    amounts: np.ndarray,
    fraction: np.ndarray | float = 1.0,
    start: dict[str, np.ndarray] | None = None,
    frozen: bool = False,
    rate: float = 0.0,
    periods: float = 1,
) -> np.ndarray:
    """States, controls and payoff as [what, year, run] when harvests are planned in advance.

    Each control is its entry in `amounts` [control, year, run], but at most `fraction` of what is
    available. With `frozen`, time stands still in the first year. A "year" is so many
    `periods`, and its payoff is discounted to its start at that `rate`.
    """
    _, years, runs = amounts.shape
    recurrence = _trial_recurrence(model.equations, periods)
    values = model.values(start)
    inputs = {f"@amount {c.name}": amount for c, amount in zip(model.equations.controls, amounts)}
    inputs[FORCE.name] = model.time(rate).force
    inputs["@fraction"] = np.broadcast_to(fraction, (years, runs))
    if frozen:
        inputs |= {name: np.repeat(series, years) for name, series in model.inputs(1).items()}
    else:
        inputs |= model.inputs(years, max(1, years - 1), model.time().years(periods))
    inputs |= model.starting_values(values, lags_of(recurrence))
    return recurrence.run(values.plus(inputs), years, runs, np.arange(years))[1]


def scales_of(model: Model) -> Scales:
    equations = model.equations
    initial = np.array([*model.starting_values(model.values(), {}).values()], dtype=float)
    resting = _resting(model, initial)
    states = np.maximum(np.abs(initial), np.abs(resting))
    states = np.where(states > 0, states, states.max() or 1.0)
    states = np.where((filled := _filled(model, states)) > 2 * states, filled, states)
    controls = np.array([_control_scale(model, states, k) for k in range(len(equations.controls))])
    return Scales(states, controls, _payoff_scale(model, states, controls), resting)


def scales_near(model: Model, usual: Scales, point: Mapping[str, float]) -> Scales:
    """For work close to `point`: the usual scales, unless its stocks are lost beside them."""
    own = np.abs([point[name] for name in model.equations.variable_names])
    states, controls = np.split(np.where(own > 0, own, usual.variables), [len(usual.states)])
    if (states > tolerances.FADED * usual.states).all():
        return usual
    return Scales(states, controls, _payoff_scale(model, states, controls), usual.resting)


def _resting(model: Model, initial: np.ndarray) -> np.ndarray:
    """The long-run mean without harvest, from the nearest start at which the stock persists."""
    factors = 10.0 ** np.array([0, 0.5, -0.5, 1, -1, 1.5, 2, -2, 2.5, 3, 4, 5, 6, -3, -4, -6])
    base = initial if initial.any() else np.ones_like(initial)
    start = {state.name: size * factors for state, size in zip(model.equations.states, base)}
    nothing = np.zeros(
        (len(model.equations.controls), 1200 * (steps := model.time().steps), len(factors))
    )
    states = trial_runs(model, nothing, start=start, frozen=True)[: len(initial), ::steps]
    with np.errstate(all="ignore"):
        earlier, late = states[:, 800:1000].mean(axis=1), states[:, 1000:].mean(axis=1)
        level = (np.abs(late - earlier) <= 0.1 * np.abs(late)) & (np.abs(late) < 1e100)
        level &= np.abs(late) > tolerances.ROUNDING * np.abs(states).max(axis=1)
    best = int(level.sum(axis=0).argmax())
    return np.where(level[:, best], late[:, best], initial)


def _filled(model: Model, states: np.ndarray) -> np.ndarray:
    """Where each state levels off under the largest controls, if they add to it, as to a lake."""
    controls = model.equations.controls
    steps = model.time().steps
    amounts = [
        1e300 if c.upper is not None else _control_scale(model, states, k)
        for k, c in enumerate(controls)
    ]
    runs = trial_runs(
        model, np.tile(np.reshape(amounts, (-1, 1, 1)), (1, 300 * steps, 1)), frozen=True
    )
    early, late = (
        np.abs(runs[: len(states), 100 * steps :, 0]).reshape(len(states), 2, -1).max(axis=2).T
    )
    return np.where(
        (late < 1.1 * early) & (late < 1e100) & [s.lower == 0 for s in model.equations.states],
        late,
        0,
    )


@lru_cache(maxsize=64)
def _timeless(equations: Equations) -> tuple[list[sp.Expr], sp.Expr, np.ndarray]:
    """Each state's motion and the payoff, without lags, and which controls move which states."""
    motion = [without_lags(state.motion) for state in equations.states]
    moves = Tape(motion).pattern(equations.control_names)
    return motion, without_lags(equations.payoff or sp.S.Zero), moves


def _control_scale(model: Model, states: np.ndarray, index: int) -> float:
    """The least of: its bound, the size that pays best, and that which moves a state by a tenth."""
    equations = model.equations
    control = equations.controls[index]
    sizes = np.concatenate([[0], 10.0 ** np.arange(-30, 30.01, 0.125)])
    point = dict(
        zip(equations.variable_names, [*(0.7 * states), *np.zeros(len(equations.controls))])
    )
    values = model.values().plus(model.present | point | {control.name: sizes})
    upper = UNLIMITED if control.upper is None else control.upper
    motion, earnings, moves = _timeless(equations)
    own = np.flatnonzero(moves[:, index]) if moves[:, index].any() else np.arange(1)
    following = tape_of(*(motion[k] for k in own)).stacked(values, sizes.shape)
    (most,), (payoff,) = (
        tape_of(e).stacked(values, sizes.shape) for e in (without_lags(upper), earnings)
    )
    with np.errstate(all="ignore"):
        moved = np.abs(following - following[:, :1]) * equations.time.steps / states[own, None]
    felt = ~(moved.max(axis=0) < 0.1) & np.isfinite(moved[:, 1]).all()
    best = int(np.nan_to_num(payoff, nan=-np.inf).argmax())
    peaks = best > 0 and payoff[best] > payoff[best - 1] and (payoff[best:] < payoff[best]).any()
    # A control too small to move the stock at all can seem to pay, by rounding error alone.
    peaks &= not (felt.any() and moved[:, best].max() < tolerances.ROUNDING)
    found = [*sizes[felt][:1], most[0], sizes[best] if peaks else 0]
    return float(min((size for size in found if 0 < size < UNLIMITED), default=1.0))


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
