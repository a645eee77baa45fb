"""Whether staying at a steady state forever is the best that can be done from it.

`optimal` needs a sufficient condition, or a search that finds nothing better. `not optimal`
needs a feasible path that earns more, or a failed necessary condition. All else is `undetermined`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon.dynamics.scales import trial_runs
from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.model.variables import dated, every_lag
from bioecon.numerics import tolerances
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.second_order import Neighbourhood

TRIAL_YEARS = 1000


@dataclass(frozen=True)
class Verdict:
    word: str
    reason: str
    value_lost: float = 0.0  # by staying, against the best path found; infinite with no discounting
    cycle: bool = False
    searched: bool = False  # whether it took a search of paths


def resting_values(model: Model, point: Point) -> dict[sp.Symbol, float]:
    """The states and lags of a stock that has always been at `point`."""
    symbols = [
        *(state.symbol for state in model.equations.states),
        *every_lag(model.equations.lags),
    ]
    return {symbol: point.values[dated(symbol)[0]] for symbol in symbols}


def placed_at(model: Model, point: Point) -> Model:
    return replace(model, given={s.name: v for s, v in resting_values(model, point).items()})


def judge(system: System, point: Point, others: Sequence[Point]) -> Verdict:
    near = Neighbourhood(system, point)
    if _is_trapped(system, point):
        return Verdict("optimal", "The stock is extinct, and no other path is possible from there.")
    if near.is_concave():
        if point.kind == "satiated":
            return Verdict(
                "optimal",
                "The payoff is at its peak, so a larger stock would add nothing and its "
                "shadow price is 0.",
            )
        return Verdict(
            "optimal",
            "The Hamiltonian is concave at these shadow prices, which is sufficient (Mangasarian).",
        )
    negative = [name for name, price in point.shadows.items() if price < 0]
    cause = f"The shadow price of {negative[0]} is negative. " if negative else ""
    for other in others:
        gain = _gain_from_switching(system, point, other)
        if gain > 0:
            if other.kind == "satiated" and negative:
                cause = (
                    f"The shadow price of {negative[0]} is negative: the harvest is past the "
                    "point where it pays. "
                )
            which = f"the {other.kind}" if other.kind != point.kind else "another"
            return Verdict(
                "not optimal",
                f"{cause}Switching to the harvests of {which} state earns more.",
                gain,
            )
    period = near.best_wave()
    if period is not None:
        cause += "The second-order condition fails. "
    try:
        gain, better, is_cycle = _challenge(system, point, others)
    except SolveError:
        gain, is_cycle = _gain_from_rebuilding(system, point, others), False
        better = "rests the stock, then takes another state's harvests,"
        if period is None and not gain:
            return Verdict(
                "undetermined",
                "No sufficient condition holds, and the search for a better path failed.",
                math.nan,
            )
    if gain > 0:
        return Verdict(
            "not optimal", f"{cause}A path that {better} earns more.", gain, is_cycle, searched=True
        )
    if period is not None:
        wave = "a slow drift away" if period > 100 else f"a small wave of about {period:.0f} years"
        return Verdict("not optimal", f"{cause}It gains from {wave}.", math.nan)
    return Verdict(
        "optimal",
        "The second-order condition holds, and a search from several starts found no better "
        "path (numerical evidence).",
        searched=True,
    )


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


def _challenge(system: System, point: Point, others: Sequence[Point]) -> tuple[float, str, bool]:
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
                else _gain(system, point, np.concatenate([path.payoff, tail[horizon:]]))
            )
        goes = destination(
            model, path, [other for other in others if other is not point], system.scales.variables
        )
        words = {
            "steady": "moves to another steady state",
            "unsettled": "leaves it",
            "extinction": "drives the stock to extinction",
        }
        found.append((gain, words.get(goes.kind, goes.words), goes.kind == "cycle"))
        if gain and goes.kind == "cycle":
            break
    best = max(found, default=(0.0, "", False))
    if failure is not None and best[0] == 0 and (not found or point.kind != "corner"):
        raise failure
    return (math.inf, *best[1:]) if best[0] and best[2] and not rate else best
