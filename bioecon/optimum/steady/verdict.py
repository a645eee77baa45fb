"""Whether staying at a steady state forever is the best that can be done from it.

`optimal` needs a sufficient condition, or a search that finds nothing better. `not optimal`
needs a feasible path that earns more, or a failed necessary condition. All else is `undetermined`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import sympy as sp

from bioecon.dynamics.scales import trial_runs
from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.model.variables import dated, every_lag
from bioecon.numerics import tolerances
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.second_order import Neighbourhood

TRIAL_YEARS = 1000


@dataclass(frozen=True)
class Verdict:
    word: Literal["optimal", "not optimal", "undetermined"]
    test: Literal[
        "trapped", "peak", "concave", "unbeaten", "limit", "switch", "path", "wave", "failed"
    ]
    value_lost: float = 0.0  # by staying, against the best path found; infinite with no discounting
    rival: Point | None = None  # a steady state whose harvests earn more
    wave: float | None = None  # the period of a small wave that gains
    destination: Destination | None = None  # of a path that earns more


Judged = tuple[Point, Verdict]


def resting_values(model: Model, point: Point) -> dict[sp.Symbol, float]:
    """The states and lags of a stock that has always been at `point`."""
    symbols = [
        *(state.symbol for state in model.equations.states),
        *every_lag(model.equations.lags),
    ]
    return {symbol: point.values[dated(symbol)[0]] for symbol in symbols}


def placed_at(model: Model, point: Point) -> Model:
    return replace(model, given={s.name: v for s, v in resting_values(model, point).items()})


def judged_points(system: System, rates: Sequence[float]) -> dict[float, list[Judged]]:
    return {
        rate: [(point, judge(system, point, points)) for point in points]
        for rate, points in system.points(rates).items()
    }


def judge(system: System, point: Point, others: Sequence[Point]) -> Verdict:
    near = Neighbourhood(system, point)
    if _is_trapped(system, point):
        return Verdict("optimal", "trapped")
    if near.is_concave():
        return Verdict("optimal", "peak" if point.kind == "satiated" else "concave")
    for other in others:
        if gain := _gain_from_switching(system, point, other):
            return Verdict("not optimal", "switch", gain, rival=other)
    wave = near.best_wave()
    try:
        gain, goes = _challenge(system, point, others)
    except SolveError:
        gain, goes = _gain_from_rebuilding(system, point, others), None
        if wave is None and not gain:
            return Verdict("undetermined", "failed", math.nan)
    if gain:
        return Verdict("not optimal", "path", gain, wave=wave, destination=goes)
    if wave is not None:
        return Verdict("not optimal", "wave", math.nan, wave=wave)
    return Verdict("optimal", "unbeaten")


def _is_trapped(system: System, point: Point) -> bool:
    if np.abs(point.scaled[: len(point.shadows)]).max() > tolerances.ZERO:
        return False
    amounts = system.scales.controls[:, None, None] * np.tile([0.0, 1e-3, 1.0], (3, 1))
    runs = trial_runs(placed_at(system.model, point), amounts, frozen=True)
    return not runs[: len(system.scales.states)].any() and bool((runs[-1] <= point.payoff).all())


def _gain(system: System, point: Point, payoffs: np.ndarray) -> float:
    """What `payoffs`, with the last repeated forever, earn beyond staying; 0 if nothing."""
    time = system.model.time(point.discount)
    extra, margin = payoffs - point.payoff, tolerances.RESIDUAL * system.scales.payoff
    if point.discount == 0:
        return math.inf if extra[-50:].min() > margin else 0.0
    weights = time.weights(len(extra))
    with np.errstate(all="ignore"):
        gain = extra @ weights + extra[-50:].min() * weights[-1] * time.perpetuity
    return float(gain) if gain > margin else 0.0


def _followed(system: System, point: Point, plan: np.ndarray) -> np.ndarray | None:
    """The payoffs of the controls `plan` [control, year] from `point`; None if it is infeasible."""
    equations = system.model.equations
    if equations.constraints or any(
        state.upper is not None or state.lower != 0 for state in equations.states
    ):
        return None  # a simulation does not enforce these
    return trial_runs(placed_at(system.model, point), plan[:, :, None], frozen=True)[-1, :, 0]


def _gain_from_switching(system: System, point: Point, other: Point, rest: int = 0) -> float:
    """From taking the controls of `other`, after `rest` years of none."""
    if other.payoff <= point.payoff:
        return 0.0
    controls = np.array([other.values[control.name] for control in system.model.equations.controls])
    payoffs = _followed(system, point, controls[:, None] * (np.arange(TRIAL_YEARS) >= rest))
    sustained = payoffs is not None and np.isclose(
        payoffs[-1], other.payoff, rtol=tolerances.RESIDUAL
    )
    return _gain(system, point, payoffs) if payoffs is not None and sustained else 0.0


def _gain_from_rebuilding(system: System, point: Point, others: Sequence[Point]) -> float:
    rests = (10, 20, 40, 80, 160, 320)
    return max(_gain_from_switching(system, point, other, n) for other in others for n in rests)


def _challenge(system: System, point: Point, others: Sequence[Point]) -> tuple[float, Destination]:
    """Search for a better path: one that comes back to `point`, then one that leaves for good."""
    from bioecon.optimum.path.planner import Planner
    from bioecon.optimum.steady.long_run import destination

    model, rate = placed_at(system.model, point), point.discount
    horizon = int(np.clip(model.time(rate).years_until(1e-3), 60, 160))
    weights = model.time(rate).weights(horizon)
    found, failure = [], None
    for terminal in (resting_values(model, point), None)[: 1 + (rate > 0)]:
        try:
            path = Planner(model, horizon, terminal=terminal, scrap=False).solve(model, rate)
        except SolveError as error:
            failure = error
            continue
        if terminal:
            gain = float((path.payoff - point.payoff) @ weights)
            gain = (
                gain
                if gain > tolerances.RESIDUAL * system.scales.payoff * (1 if rate else 10)
                else 0.0
            )
        else:
            plan = np.array([path.values[control.name] for control in model.equations.controls])
            tail = _followed(system, point, np.pad(plan, ((0, 0), (0, TRIAL_YEARS))))
            gain = (
                0.0
                if tail is None
                else _gain(system, point, np.append(path.payoff, tail[horizon:]))
            )
        goes = destination(
            model, path, [other for other in others if other is not point], system.scales.variables
        )
        found.append((math.inf if gain and goes.cycle and not rate else gain, goes))
        if gain and goes.cycle:
            break
    gains = [gain for gain, _ in found]
    if failure is not None and not any(gains) and (not found or point.kind != "corner"):
        raise failure
    return found[int(np.argmax(gains))]
