"""What other paths from a steady state earn beyond staying there.

Only a path that is feasible for ever can beat a steady state, so each one here has passed the
audit: a simulation holds a stock at its bound, where the problem allows no such thing.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from bioecon.audit.period import earned_along
from bioecon.audit.terms import Rejected
from bioecon.dynamics.scales import trial_runs
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import dated, every_lag
from bioecon.numerics import tolerances
from bioecon.optimum.steady.search import Point, System

if TYPE_CHECKING:
    from bioecon.optimum.path.planner import Path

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


def audited_payoffs(model: Model, time: Time, run: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Of a simulated `run` from the model's initial stock; None if it is not feasible."""
    try:
        return earned_along(model, time, run)
    except Rejected:
        return None


def _followed(model: Model, rate: float, plan: np.ndarray) -> np.ndarray | None:
    """The payoffs of the controls `plan` [control, period]."""
    run = trial_runs(model, plan[:, :, None], frozen=True)[:-1, :, 0]
    return audited_payoffs(model, model.time(rate), dict(zip(model.equations.variable_names, run)))


def gain_over_staying(time: Time, point: Point, payoffs: np.ndarray, scale: float) -> float:
    """What `payoffs` and their continuation earn beyond staying; 0 if nothing that counts."""
    extra = payoffs - point.payoff * time.annuity
    lasting = extra[-LAST_PERIODS:].min()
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
    has_begun = np.arange(time.periods(TRIAL_YEARS) + 1) >= time.periods(rest)
    payoffs = _followed(model, time.rate, controls[:, None] * has_begun)
    wanted = other.payoff * time.annuity
    if payoffs is None or not np.isclose(payoffs[-1], wanted, rtol=tolerances.RESIDUAL, atol=0):
        return 0.0
    return gain_over_staying(time, point, payoffs, system.scales.payoff)


def gain_from_rebuilding(system: System, point: Point, others: Sequence[Point]) -> float:
    rests = (10, 20, 40, 80, 160, 320)
    return max(gain_from_switching(system, point, other, n) for other in others for n in rests)


def gain_from_returning(system: System, point: Point, path: "Path") -> float:
    """From a path that ends where it began, and then stays."""
    time = system.model.time(point.discount)
    gain = float((path.payoff - point.payoff * time.annuity) @ time.weights(path.horizon))
    margin = _margin(time, point, system.scales.payoff) * (1 if time.rate else 10)
    return gain if gain > margin else 0.0


def gain_from_leaving(system: System, point: Point, path: "Path") -> float:
    """From a path with a free end, after which the controls are as near zero as they can be."""
    model = system.model
    time = model.time(point.discount)
    end = path.spent or path.horizon
    given = {}
    for symbol, before in resting_values(model, point).items():
        name, lag = dated(symbol)
        given[symbol.name] = path.values[name][end - lag] if lag <= end else before
    idle = np.zeros((len(model.equations.controls), time.periods(TRIAL_YEARS) + 1))
    tail = _followed(replace(model, given=given), time.rate, idle)
    if tail is None:
        return 0.0
    return gain_over_staying(time, point, np.append(path.payoff[:end], tail), system.scales.payoff)
