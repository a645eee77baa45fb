"""Whether staying at a steady state forever is the best that can be done from it.

`optimal` is proved by a sufficient condition. Otherwise it is evidence: a search found nothing
better. `not optimal` is proved by a feasible path that earns more, or by a failed necessary
condition. All else is `undetermined`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import sympy as sp

from bioecon.dynamics.scales import trial_runs
from bioecon.errors import InputError, SolveError
from bioecon.model.model import Model
from bioecon.model.variables import dated, every_lag
from bioecon.numerics import tolerances
from bioecon.optimum.steady.basins import earnings
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.proof import is_proved
from bioecon.optimum.steady.search import Point, System, as_starts
from bioecon.optimum.steady.second_order import Neighbourhood
from bioecon.optimum.steady.singular import is_fastest_approach

if TYPE_CHECKING:
    from bioecon.optimum.path.planner import Path

TRIAL_YEARS = 1000


@dataclass(frozen=True)
class Verdict:
    word: Literal["optimal", "not optimal", "undetermined"]
    test: Literal[
        "trapped",
        "peak",
        "concave",
        "fastest",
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
    by_timing: bool = False  # whether that wave would not gain in continuous time
    by_grid: bool = False  # whether the search included the best policy on a grid of all stocks

    @property
    def grounds(self) -> Literal["proved", "evidence"]:
        return "evidence" if self.test in ("trapped", "unbeaten", "limit", "failed") else "proved"


Judged = tuple[Point, Verdict]


def pulses_by_timing(model: Model, rate: float) -> bool:
    """Whether a steady state that continuous time would keep to is lost to pulses."""
    try:
        system = System(model)
    except InputError:  # it changes with time
        return False
    inside = (point for point in system.points([rate])[rate] if point.kind == "interior")
    return any(Neighbourhood(system, point).pulses_by_timing() for point in inside)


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
        time = system.model.time(point.discount)
        forever = time.annuity * (1 + time.perpetuity)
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
    if is_fastest_approach(system, point):
        return Verdict("optimal", "fastest")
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
    timing = wave is not None and near.pulses_by_timing()
    if gain:
        return Verdict("not optimal", "path", gain, wave=wave, destination=goes, by_timing=timing)
    if wave is not None:
        return Verdict("not optimal", "wave", math.nan, wave=wave, by_timing=timing)
    return Verdict("optimal", "unbeaten")


def _is_trapped(system: System, point: Point) -> bool:
    if np.abs(point.scaled[: len(point.shadows)]).max() > tolerances.ZERO:
        return False
    amounts = system.scales.controls[:, None, None] * np.tile([0.0, 1e-3, 1.0], (3, 1))
    runs = trial_runs(placed_at(system.model, point), amounts, frozen=True)
    stock = system.model.abundance_at(dict(zip(point.values, runs)))
    return not np.any(stock) and bool((runs[-1] <= point.payoff).all())


def _gain(system: System, point: Point, payoffs: np.ndarray) -> float:
    """What `payoffs`, with the last repeated forever, earn beyond staying; 0 if nothing."""
    time = system.model.time(point.discount)
    extra, margin = (
        payoffs - point.payoff * time.annuity,
        tolerances.RESIDUAL * system.scales.payoff,
    )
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
    return trial_runs(
        placed_at(system.model, point), plan[:, :, None], frozen=True, rate=point.discount
    )[-1, :, 0]


def _gain_from_switching(system: System, point: Point, other: Point, rest: int = 0) -> float:
    """From taking the controls of `other`, after `rest` years of none."""
    if other.payoff <= point.payoff:
        return 0.0
    controls = np.array([other.values[control.name] for control in system.model.equations.controls])
    time = system.model.time(point.discount)
    payoffs = _followed(
        system,
        point,
        controls[:, None] * (np.arange(time.periods(TRIAL_YEARS)) >= time.periods(rest)),
    )
    sustained = payoffs is not None and np.isclose(
        payoffs[-1], other.payoff * time.annuity, rtol=tolerances.RESIDUAL
    )
    return _gain(system, point, payoffs) if payoffs is not None and sustained else 0.0


def _gain_from_rebuilding(system: System, point: Point, others: Sequence[Point]) -> float:
    rests = (10, 20, 40, 80, 160, 320)
    return max(_gain_from_switching(system, point, other, n) for other in others for n in rests)


def _gain_of(system: System, point: Point, path: "Path", returns: bool) -> float:
    time = system.model.time(point.discount)
    if returns:
        gain = float((path.payoff - point.payoff * time.annuity) @ time.weights(path.horizon))
        return (
            gain
            if gain > tolerances.RESIDUAL * system.scales.payoff * (1 if time.rate else 10)
            else 0.0
        )
    tail = _afterwards(system, point, path)
    return 0.0 if tail is None else _gain(system, point, np.append(path.payoff, tail))


def _afterwards(system: System, point: Point, path: "Path") -> np.ndarray | None:
    """The payoffs with no control, from where `path` ends."""
    plan = np.array([path.values[name] for name in system.model.equations.control_names])
    if path.flow:
        point, plan = replace(point, values={n: v[-1] for n, v in path.values.items()}), plan[:, :0]
    idle = system.model.time().periods(TRIAL_YEARS)
    payoffs = _followed(system, point, np.pad(plan, ((0, 0), (0, idle))))
    return None if payoffs is None else payoffs[-idle:]


def _challenge(system: System, point: Point, others: Sequence[Point]) -> tuple[float, Destination]:
    """Search for a better path: one that comes back to `point`, then one that leaves for good."""
    from bioecon.optimum.path.planner import Planner
    from bioecon.optimum.steady.long_run import destination

    model, rate = placed_at(system.model, point), point.discount
    time = model.time(rate)
    horizon = time.span(1e-3, 60, 160)
    found, failure = [], None
    # With no discounting, leaving for good can gain only if staying earns nothing.
    for terminal in (resting_values(model, point), None)[: 1 + (rate > 0 or point.payoff <= 0)]:
        try:
            planner = Planner(model, horizon, terminal=terminal, scrap=False)
            planner.until_spent, planner.rests = not terminal, lambda *_: as_starts(others)
            planner.refines = False  # unless there is a gain, which must outlast that
            path = planner.solve(model, rate)
            if (gain := _gain_of(system, point, path, bool(terminal))) and path.flow:
                gain = _gain_of(system, point, path := planner.refined(path), bool(terminal))
        except SolveError as error:
            failure = error
            continue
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
