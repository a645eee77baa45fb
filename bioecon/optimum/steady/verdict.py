"""Whether staying at a steady state forever is the best that can be done from it.

`optimal` is proved by a sufficient condition. Otherwise it is evidence: a search found nothing
better. `not optimal` is proved by a feasible path that earns more, or by a failed necessary
condition. All else is `undetermined`.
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
from bioecon.optimum.steady.basins import earnings
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.proof import is_proved
from bioecon.optimum.steady.search import Point, System, as_starts
from bioecon.optimum.steady.second_order import Neighbourhood

TRIAL_YEARS = 1000


@dataclass(frozen=True)
class Verdict:
    word: Literal["optimal", "not optimal", "undetermined"]
    test: Literal[
        "trapped",
        "peak",
        "concave",
        "unbeaten",
        "limit",
        "switch",
        "path",
        "policy",
        "wave",
        "failed",
    ]
    value_lost: float = 0.0  # by staying, against the best path found; infinite with no discounting
    rival: Point | None = None  # a steady state whose harvests earn more
    wave: float | None = None  # the period of a small wave that gains
    destination: Destination | None = None  # of a path that earns more
    by_grid: bool = False  # whether the search included the best policy on a grid of all stocks

    @property
    def grounds(self) -> Literal["proved", "evidence"]:
        return "evidence" if self.test in ("trapped", "unbeaten", "limit", "failed") else "proved"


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
        rate: _globally(system, [(point, judge(system, point, points)) for point in points])
        for rate, points in system.points(rates).items()
    }


def _globally(system: System, judged: list[Judged]) -> list[Judged]:
    """Where local searches found nothing better, try the best policy on a grid."""
    from_grid = [
        k for k, (_, verdict) in enumerate(judged) if verdict.test in ("unbeaten", "failed")
    ]
    earned = earnings(system.model, [judged[k][0] for k in from_grid]) if from_grid else None
    for k, value in zip(from_grid, () if earned is None else earned):
        point, verdict = judged[k]
        forever = 1 + system.model.time(point.discount).perpetuity
        gain = value - point.payoff * forever
        if gain > tolerances.RESIDUAL * system.scales.payoff * forever:
            verdict = Verdict("not optimal", "policy", float(gain))
        elif np.isfinite(value):
            verdict = Verdict("optimal", "unbeaten", by_grid=True)
        judged[k] = point, verdict
    return judged


def judge(system: System, point: Point, others: Sequence[Point]) -> Verdict:
    near = Neighbourhood(system, point)
    if is_proved(system, point):
        return Verdict("optimal", "peak" if point.kind == "satiated" else "concave")
    if _is_trapped(system, point):
        return Verdict("optimal", "trapped")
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
        if (lasting := extra[-50:].min()) > margin:
            return math.inf
        is_level = lasting > -tolerances.ROUNDING * system.scales.payoff
        return float(extra.sum()) if is_level and extra.sum() > 10 * margin else 0.0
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
    horizon = int(np.clip(model.time(rate).periods_until(1e-3), 60, 160))
    weights = model.time(rate).weights(horizon)
    found, failure = [], None
    # With no discounting, leaving for good can gain only if staying earns nothing.
    for terminal in (resting_values(model, point), None)[: 1 + (rate > 0 or point.payoff <= 0)]:
        try:
            planner = Planner(model, horizon, terminal=terminal, scrap=False)
            planner.until_spent, planner.rests = not terminal, lambda *_: as_starts(others)
            path = planner.solve(model, rate)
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
