"""Where an optimal path goes once its start is forgotten and before its end is felt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvals

from bioecon.compile.tape import evaluate
from bioecon.dynamics.year import yearly_payoff
from bioecon.model.model import Model
from bioecon.model.variables import without_lags
from bioecon.optimum.path.planner import Path, Planner
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.second_order import Neighbourhood
from bioecon.output.terminal import number

SHORT_RUN, LONG_RUN, LONGEST_CYCLE = 160, 1200, 60  # years
GONE = 1e-4  # of the largest stock on the path


@dataclass(frozen=True)
class Destination:
    kind: str  # "steady", "extinction", "cycle" or "unsettled"
    index: int  # of a year that shows it
    words: str
    point: Point | None = None
    gradual: bool = False  # the path is still on its way there


def settling_years(system: System, point: Point) -> float:
    """Years for the linearised optimal path to come a million times nearer to `point`.

    The roots z of the linearised conditions come in pairs z, 1/(rho z). The slowest one inside
    the unit circle sets the pace.
    """
    coefficients = Neighbourhood(system, point).linearised_conditions()
    size, degree = coefficients.shape[1], len(coefficients) - 1
    if not np.isfinite(coefficients).all() or size * degree > 600:
        return math.inf
    left, right = np.eye(size * degree, k=size), np.eye(size * degree)
    left[-size:], right[-size:, -size:] = -np.hstack(list(coefficients[:-1])), coefficients[-1]
    with np.errstate(all="ignore"):
        moduli = np.abs(eigvals(left, right))
    slowest = moduli[moduli < 1 - 1e-7].max(initial=1e-3)
    return math.log(1e-6) / math.log(slowest)


def free_run(
    system: System, rate: float, points: Sequence[Point], precise: bool = False
) -> tuple[Path, Destination]:
    """The optimum from the initial stock, for long enough to show where it goes.

    A `precise` run is long enough to bring its middle close to that steady state.
    """
    model, units, states = system.model, system.scales.variables, len(system.scales.states)

    def run(years: float) -> tuple[Path, Destination]:
        path = Planner(model, int(min(years, model.time(rate).longest_horizon)), scrap=False).solve(
            model, rate
        )
        return path, destination(model, path, points, units)

    path, goes = run(SHORT_RUN)
    if goes.kind == "unsettled" or (precise and goes.kind == "steady"):
        middle = (
            np.array([series[goes.index] for series in path.values.values()])[:states]
            / units[:states]
        )
        nearest = sorted(points, key=lambda point: np.abs(point.scaled[:states] - middle).max())[:1]
        needed = min([LONG_RUN, *(2 * settling_years(system, point) for point in nearest)])
        if needed > SHORT_RUN:
            path, goes = run(needed)
        if goes.kind == "unsettled" and needed < LONG_RUN / 2:
            path, goes = run(LONG_RUN)
    if goes.kind == "unsettled" and not any(p.scaled[:states].any() for p in points):
        return path, _dwindling(model, path, points) or goes
    return path, goes


def _dwindling(model: Model, path: Path, points: Sequence[Point]) -> Destination | None:
    """For a model with no steady state above zero: whether every stock keeps falling."""
    index = path.horizon // 2
    stocks = np.array([path.values[state.name][: index + 1] for state in model.equations.states])
    if not (np.diff(stocks[:, index // 2 :]) < 0).all():
        return None
    words = (
        f"draws the stock slowly towards extinction: {stocks[0, -1] / stocks[0].max():.1%} is "
        f"left by year {path.first_year + index}"
    )
    return Destination("extinction", index, words, points[0] if points else None, gradual=True)


def extinct_limit(system: System, path: Path, goes: Destination) -> Point | None:
    """Where a path to extinction ends, if no steady state says so: a log or a root can hide it."""
    if goes.kind != "extinction" or goes.point is not None:
        return None
    model, units, states = system.model, system.scales.variables, len(path.shadows)
    scaled = np.array([v[: path.horizon] for v in path.values.values()]) / units[:, None]
    end = np.zeros(len(units))
    if not goes.gradual and scaled[:states, goes.index].max() > 1e-3:  # other species live on
        moves = np.abs(np.diff(scaled)).max(axis=0)
        if moves.min() > 2e-5:
            return None
        end = scaled[:, moves.argmin()] * (scaled[:, moves.argmin()] > 1e-3)
    values = dict(zip(path.values, map(float, end * units)))
    payoff = evaluate(without_lags(yearly_payoff(model.equations)), model.held_at(values))
    prices = dict.fromkeys(path.shadows, math.nan)
    return Point(path.discount, values, prices, float(payoff) + 0.0, "corner", "numeric", (), end)


def destination(
    model: Model, path: Path, points: Sequence[Point], units: np.ndarray
) -> Destination:
    names, horizon = model.equations.variable_names, path.horizon
    scaled = np.array([path.values[name][:horizon] for name in names]) / units[:, None]
    middle = slice(horizon // 3, 3 * horizon // 4)
    stock = model.abundance_at({name: path.values[name][:horizon] for name in names})
    if stock[middle][-1] < GONE * stock.max():
        index = int((stock < GONE * stock.max()).argmax())
        gone = [p for p in points if model.abundance_at(p.values) < GONE * stock.max()]
        words = (
            f"drives the stock to extinction: under {GONE:.2%} is left by year "
            f"{path.first_year + index}"
        )
        return Destination("extinction", middle.stop, words, gone[0] if gone else None)
    # Read a little past the middle: the pull of the end fades faster than that of the start.
    index = int(0.55 * horizon)
    gaps = [
        np.abs(scaled[:, index - 3 : index + 1].T - p.scaled[: len(names)])[
            :, : None if p.isolated else len(p.shadows)
        ].max()
        for p in points
    ]
    if gaps and min(gaps) < 5e-3:
        point = points[int(np.argmin(gaps))]
        return Destination("steady", index, f"settles at the {point.kind} steady state", point)
    cycle = describe_cycle(model, path, scaled, stock, middle)
    if cycle:
        return Destination("cycle", index, f"follows {cycle}")
    return Destination("unsettled", index, f"has not settled after {index} years")


def describe_cycle(
    model: Model, path: Path, scaled: np.ndarray, stock: np.ndarray, middle: slice
) -> str | None:
    window = scaled[:, middle]
    harvest = window[len(model.equations.states) :].sum(axis=0)
    peaks = (
        np.flatnonzero((harvest[1:-1] > harvest[:-2] + 1e-4) & (harvest[1:-1] >= harvest[2:])) + 1
    )
    if len(peaks) < 2 or np.ptp(window[:, window.shape[1] // 2 :], axis=1).max() < 5e-3:
        return None
    usual = int(np.median(np.diff(peaks)))
    last = middle.start + peaks[np.flatnonzero(np.diff(peaks) >= usual)[0] + 1]
    resting = window[len(model.equations.states) :].min(axis=1).max() < 1e-6
    name = "pulse fishing" if resting else "uneven harvests"
    for period in range(2, min(LONGEST_CYCLE, window.shape[1] // 2) + 1):
        if np.abs(window[:, period:] - window[:, :-period]).max() < 2e-2:
            sizes = stock[last - period + 1 : last + 1]
            shown = (
                ", ".join(number(v, 3) for v in sizes)
                if period <= 6
                else f"{number(sizes.min(), 3)} to {number(sizes.max(), 3)}"
            )
            ending = (
                ", then one large harvest"
                if resting and (harvest[:period] > 1e-6).sum() == 1
                else ""
            )
            return f"a {period}-year cycle of {name} (stock {shown}{ending})"
    return f"{name}, with a peak about every {usual} years"
