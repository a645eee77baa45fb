"""What other paths from a steady state earn beyond staying there.

Only a path that is feasible for ever can beat a steady state, so each one here has passed the
audit: a simulation holds a stock at its bound, where the problem allows no such thing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from bioecon.audit.period import audited_payoffs
from bioecon.audit.terms import Rejected
from bioecon.dynamics.scales import trial_runs
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import every_lag, name_and_lag
from bioecon.numerics import tolerances
from bioecon.optimum.path.goal import Path
from bioecon.optimum.steady.destination import READ_AT
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System

TRIAL_YEARS = 1000  # for which a plan is simulated, to stand for ever
LAST_PERIODS = 50  # of a run, whose worst payoff is taken to go on for ever
FEWEST_PERIODS = 4  # in a run, so that its last quarter is not empty
TOTAL_MARGINS = 10  # with no discounting, a gain that does not last must sum to so many margins
CLOSURES = (10, 20, 40, 80, 160, 320)  # years without harvest that are tried, to rebuild a stock


def _steady_history(model: Model, point: Point) -> dict[sp.Symbol, float]:
    """Return the states and lags of a stock that has always been at `point`."""
    symbols = [
        *(state.symbol for state in model.equations.states),
        *every_lag(model.equations.lags),
    ]
    return {symbol: point.values[name_and_lag(symbol)[0]] for symbol in symbols}


def ending_at(model: Model, point: Point) -> dict[sp.Symbol, float]:
    """Return the terminal condition that pins a path's last states and lags to `point`.

    It leaves out what no control reaches, which cannot be pinned.
    """
    return {
        symbol: value
        for symbol, value in _steady_history(model, point).items()
        if name_and_lag(symbol)[0] in model.equations.controlled
    }


def placed_at(model: Model, point: Point) -> Model:
    """Return the model with its initial states and lags at `point`."""
    history = _steady_history(model, point)
    return replace(model, given={symbol.name: value for symbol, value in history.items()})


def _trial_periods(time: Time) -> int:
    """Return the periods for which a plan is simulated.

    A fast continuous model is followed for fewer years, in as many steps.
    """
    return max(TRIAL_YEARS * time.steps // max(time.cuts // 2, 1), FEWEST_PERIODS)


def _simulate_payoffs(model: Model, rate: float, plan: np.ndarray) -> np.ndarray | None:
    """Return each period's payoff under `plan` [control, period]; None if it is not feasible."""
    run = trial_runs(model, plan[:, :, None], frozen=True)[:-1, :, 0]
    try:
        return audited_payoffs(
            model, model.time(rate), dict(zip(model.equations.variable_names, run))
        )
    except Rejected:
        return None


def _gain_over_staying(time: Time, point: Point, payoffs: np.ndarray, scale: float) -> float:
    """Return the present value of `payoffs` less that of staying at `point`; 0 if it is no gain.

    The worst of the last payoffs is taken to go on for ever. A gain must exceed the margin that the
    audit's tolerance could hide in a payoff of this `scale`. With no discounting, a lasting gain is
    infinite, and a passing one counts only if nothing is lost in the long run.
    """
    extra = payoffs - point.payoff * time.annuity
    lasting = extra[-min(LAST_PERIODS, len(extra) // 4) :].min()
    margin = tolerances.RESIDUAL * max(scale, abs(point.payoff)) * time.annuity
    if time.rate == 0:
        if lasting > margin:
            return math.inf
        ends_level = lasting > -tolerances.ROUNDING * scale
        return float(extra.sum()) if ends_level and extra.sum() > TOTAL_MARGINS * margin else 0.0
    weights = time.weights(len(extra))
    with np.errstate(all="ignore"):
        gain = extra @ weights + lasting * weights[-1] * time.perpetuity
    return float(gain) if gain > margin else 0.0


def gain_from_switching(system: System, point: Point, other: Point, closure: int = 0) -> float:
    """Return the gain at `point` from the controls of `other`, after `closure` years of none.

    It is 0 unless `other` pays more, and the plan is feasible and ends up earning that payoff.
    """
    if other.payoff <= point.payoff:
        return 0.0
    model = placed_at(system.model, point)
    time = model.time(point.discount)
    controls = np.array([other.values[name] for name in model.equations.control_names])
    is_open = np.arange(_trial_periods(time) + 1) >= closure * time.steps
    payoffs = _simulate_payoffs(model, time.rate, controls[:, None] * is_open)
    promised = other.payoff * time.annuity
    if payoffs is None or not np.isclose(payoffs[-1], promised, rtol=tolerances.RESIDUAL, atol=0):
        return 0.0
    return _gain_over_staying(time, point, payoffs, system.scales.payoff)


def gain_from_rebuilding(system: System, point: Point, others: Sequence[Point]) -> float:
    """Return the best gain from a closure, followed by the controls of one of the `others`."""
    gains = (
        gain_from_switching(system, point, other, years) for other in others for years in CLOSURES
    )
    return max(gains, default=0.0)


def gain_from_arriving(system: System, point: Point, path: Path, end: Point) -> float:
    """Return the gain from a path that goes from `point` to the steady state `end`, and stays."""
    time = system.model.time(point.discount)
    staying = np.full(4 * LAST_PERIODS, end.payoff * time.annuity)
    return _gain_over_staying(time, point, np.append(path.payoff, staying), system.scales.payoff)


def gain_from_leaving(system: System, point: Point, path: Path) -> float:
    """Return the gain from a path that starts at `point` and has a free end.

    It must go on for ever, so the better of two sequels is taken. The controls are as near zero as
    they can be after its end, or are held from its middle.
    """
    model = system.model
    time = model.time(point.discount)
    end = path.spent or path.horizon
    middle = int(READ_AT * end)
    held = np.array([path.values[name][middle] for name in model.equations.control_names])
    gains = [0.0]
    for handover, controls in ((end, 0 * held), (middle, held)):
        given = {}
        for symbol, before_start in _steady_history(model, point).items():
            name, lag = name_and_lag(symbol)
            period = handover - lag
            given[symbol.name] = path.values[name][period] if period >= 0 else before_start
        plan = np.tile(controls[:, None], _trial_periods(time) + 1)
        sequel = _simulate_payoffs(replace(model, given=given), time.rate, plan)
        if sequel is not None:
            payoffs = np.append(path.payoff[:handover], sequel)
            gains.append(_gain_over_staying(time, point, payoffs, system.scales.payoff))
    return max(gains)
