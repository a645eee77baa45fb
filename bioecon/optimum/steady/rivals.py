"""What other paths from a steady state earn beyond staying there.

Only a path that is feasible for ever can beat a steady state, so each one here has passed the
audit: a simulation holds a stock at its bound, where the problem allows no such thing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from bioecon.audit.period import earned_along
from bioecon.audit.terms import Rejected
from bioecon.dynamics.scales import trial_runs
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import dated, every_lag
from bioecon.numerics import tolerances
from bioecon.optimum.path.goal import Path
from bioecon.optimum.steady.destination import READ_AT
from bioecon.optimum.steady.search import Point, System

TRIAL_YEARS = 1000
LAST_PERIODS = 50  # of a run, whose worst payoff is taken to go on for ever


def resting_values(model: Model, point: Point) -> dict[sp.Symbol, float]:
    """The states and lags of a stock that has always been at `point`."""
    symbols = [
        *(state.symbol for state in model.equations.states),
        *every_lag(model.equations.lags),
    ]
    return {symbol: point.values[dated(symbol)[0]] for symbol in symbols}


def ending_at(model: Model, point: Point) -> dict[sp.Symbol, float]:
    """The same as a terminal condition, which can bind only what the controls reach."""
    resting = resting_values(model, point).items()
    return {s: value for s, value in resting if dated(s)[0] in model.equations.controlled}


def placed_at(model: Model, point: Point) -> Model:
    return replace(model, given={s.name: v for s, v in resting_values(model, point).items()})


def _trial_periods(time: Time) -> int:
    """A fast continuous model is followed for fewer years, in as many steps."""
    return max(TRIAL_YEARS * time.steps // max(time.cuts // 2, 1), 4)


def _followed(model: Model, rate: float, plan: np.ndarray) -> np.ndarray | None:
    """The payoffs of the controls `plan` [control, period]; None if they are not feasible."""
    run = trial_runs(model, plan[:, :, None], frozen=True)[:-1, :, 0]
    try:
        return earned_along(model, model.time(rate), dict(zip(model.equations.variable_names, run)))
    except Rejected:
        return None


def gain_over_staying(time: Time, point: Point, payoffs: np.ndarray, scale: float) -> float:
    """What `payoffs` and their continuation earn beyond staying; 0 if nothing that counts."""
    extra = payoffs - point.payoff * time.annuity
    lasting = extra[-min(LAST_PERIODS, len(extra) // 4) :].min()
    margin = _margin(time, point, scale)
    if time.rate == 0:
        if lasting > margin:
            return math.inf
        is_level = lasting > -tolerances.ROUNDING * scale
        return float(extra.sum()) if is_level and extra.sum() > 10 * margin else 0.0
    weights = time.weights(len(extra))
    with np.errstate(all="ignore"):
        gain = extra @ weights + lasting * weights[-1] * time.perpetuity
    return float(gain) if gain > margin else 0.0


def _margin(time: Time, point: Point, scale: float) -> float:
    """A gain must be more than the audit's tolerance could hide."""
    return tolerances.RESIDUAL * max(scale, abs(point.payoff)) * time.annuity


def gain_from_switching(system: System, point: Point, other: Point, rest: int = 0) -> float:
    """From taking the controls of `other`, after `rest` years of none."""
    if other.payoff <= point.payoff:
        return 0.0
    model = placed_at(system.model, point)
    time = model.time(point.discount)
    controls = np.array([other.values[name] for name in model.equations.control_names])
    has_begun = np.arange(_trial_periods(time) + 1) >= rest * time.steps
    payoffs = _followed(model, time.rate, controls[:, None] * has_begun)
    wanted = other.payoff * time.annuity
    if payoffs is None or not np.isclose(payoffs[-1], wanted, rtol=tolerances.RESIDUAL, atol=0):
        return 0.0
    return gain_over_staying(time, point, payoffs, system.scales.payoff)


def gain_from_rebuilding(system: System, point: Point, others: Sequence[Point]) -> float:
    rests = (10, 20, 40, 80, 160, 320)
    return max(gain_from_switching(system, point, other, n) for other in others for n in rests)


def gain_from_arriving(system: System, point: Point, path: Path, end: Point) -> float:
    """From a path that ends at a steady state, its own or another, and then stays."""
    time = system.model.time(point.discount)
    staying = np.full(4 * LAST_PERIODS, end.payoff * time.annuity)
    return gain_over_staying(time, point, np.append(path.payoff, staying), system.scales.payoff)


def gain_from_leaving(system: System, point: Point, path: Path) -> float:
    """From a path with a free end. It must go on for ever, so two ways to do so are tried.

    The controls are as near zero as they can be after its end, or are held from its middle.
    """
    model = system.model
    time = model.time(point.discount)
    end = path.spent or path.horizon
    middle = int(READ_AT * end)
    held = np.array([path.values[name][middle] for name in model.equations.control_names])
    gains = [0.0]
    for last, controls in ((end, 0 * held), (middle, held)):
        given = {}
        for symbol, before in resting_values(model, point).items():
            name, lag = dated(symbol)
            given[symbol.name] = path.values[name][last - lag] if lag <= last else before
        plan = np.tile(controls[:, None], _trial_periods(time) + 1)
        if (tail := _followed(replace(model, given=given), time.rate, plan)) is not None:
            payoffs = np.append(path.payoff[:last], tail)
            gains.append(gain_over_staying(time, point, payoffs, system.scales.payoff))
    return max(gains)
