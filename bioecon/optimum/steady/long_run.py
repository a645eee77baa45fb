"""Where an optimal path goes once its start is forgotten and before its end is felt."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvals
from scipy.optimize import least_squares

from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.path.cycles import mismatches
from bioecon.optimum.path.goal import Path
from bioecon.optimum.path.planner import NEAR, Planner
from bioecon.optimum.steady.destination import READ_AT, Cycle, Destination
from bioecon.optimum.steady.limit import limit_at
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.second_order import Neighbourhood
from bioecon.optimum.steady.sketch import SHORT_RUN, long_goal

LONG_RUN = 1200  # years
# In scaled units: the move of a path at rest, the rise to a peak, and the gap between two cycles.
STILL = 2e-5
PEAK = 1e-4
REPEAT = 2e-2


def settling_years(system: System, point: Point) -> float:
    """Years for the linearised optimal path to come a million times nearer to `point`.

    The roots z of the linearised conditions come in pairs z, 1/(rho z). The slowest one inside
    the unit circle sets the pace.
    """
    if np.isnan(point.scaled).any():
        return math.inf
    coefficients = Neighbourhood(system, point).linearised_conditions()
    if (time := system.model.time()).is_continuous:
        coefficients = coefficients[1:]
    size = coefficients.shape[1]
    degree = len(coefficients) - 1
    if not np.isfinite(coefficients).all() or size * degree > 600:
        return math.inf
    left = np.eye(size * degree, k=size)
    right = np.eye(size * degree)
    left[-size:] = -np.hstack(list(coefficients[:-1]))
    right[-size:, -size:] = coefficients[-1]
    with np.errstate(all="ignore"):
        moduli = time.growth(eigvals(left, right))
    slowest = moduli[moduli < 1 - tolerances.TRACE].max(initial=1e-3)
    return time.years(math.log(tolerances.RESIDUAL) / math.log(slowest))


def free_run(
    system: System, rate: float, points: Sequence[Point], precise: bool = False
) -> tuple[Path, Destination]:
    """The optimum from the initial stock, for long enough to show where it goes.

    A `precise` run is long enough to bring its middle close to that steady state.
    """
    model = system.model
    units = system.scales.variables
    states = len(system.scales.states)

    def run(
        years: float, settled: tuple[Path, int] | None = None, is_resting: bool = False
    ) -> tuple[Path, Destination]:
        goal = long_goal(system, rate, years, precise)
        if settled and goal.horizon <= settled[0].horizon:
            return settled[0], destination(model, settled[0], points, units)
        guesses = [_prolonged(*settled, goal.horizon)] if settled and is_resting else []
        path = Planner(goal).solve(model, rate, guesses, NEAR)
        return path, destination(model, path, points, units)

    path, goes = run(SHORT_RUN)
    stocks = np.array([*path.decided.values()])[:states, goes.index - 3 : goes.index + 1]
    if (
        not points
        and (np.ptp(stocks, axis=1) < tolerances.ZERO * units[:states]).all()
        and stocks.all(axis=1).any()
    ):
        return path, goes  # it rests at a state that the search missed
    if goes.kind == "unsettled" or (precise and goes.kind == "steady"):
        middle = (
            np.array([series[goes.index] for series in path.values.values()])[:states]
            / units[:states]
        )
        nearest = sorted(points, key=lambda point: np.abs(point.scaled[:states] - middle).max())[:1]
        needed = min([LONG_RUN, *(2 * settling_years(system, point) for point in nearest)])
        if needed > SHORT_RUN:
            path, goes = run(needed, (path, goes.index), goes.point is not None)
        if goes.kind == "unsettled" and needed < LONG_RUN / 2:
            path, goes = run(LONG_RUN, (path, goes.index))
    if goes.kind == "unsettled" and not any(p.scaled[:states].any() for p in points):
        return path, _dwindling(model, path, points) or goes
    return path, goes


def _prolonged(path: Path, index: int, horizon: int) -> np.ndarray:
    """A guess that rests for longer at the period `index`. The search for it has been made."""
    periods = np.arange(horizon + 1)
    source = np.maximum(np.minimum(periods, index), periods - horizon + path.horizon)
    return np.array([series.take(source, mode="clip") for series in path.values.values()])


def _dwindling(model: Model, path: Path, points: Sequence[Point]) -> Destination | None:
    """For a model with no steady state above zero: whether every stock keeps falling."""
    index = path.horizon // 2
    stocks = np.array([path.values[state.name][: index + 1] for state in model.equations.states])
    if not (np.diff(stocks[:, index // 2 :]) < 0).all():
        return None
    year = model.dates(index + 1)[-1]
    left = stocks[0, -1] / stocks[0].max()
    return Destination("extinction", index, next(iter(points), None), year=year, left=left)


def extinct_limit(system: System, path: Path, goes: Destination) -> Point | None:
    """Where a path to extinction ends, if no steady state says so: a log or a root can hide it."""
    if goes.kind != "extinction" or goes.point is not None:
        return None
    units = system.scales.variables
    states = len(path.shadows)
    scaled = np.array([*path.decided.values()]) / units[:, None]
    end = np.zeros(len(units))
    if goes.left is None and scaled[:states, goes.index].max() > tolerances.FADED:
        # Other species live on.
        moves = np.abs(np.diff(scaled)).max(axis=0)
        if moves.min() > STILL:
            return None
        end = scaled[:, moves.argmin()] * (scaled[:, moves.argmin()] > tolerances.FADED)
        return _settled(system, path, end)
    return limit_at(system, path.discount, end)


def _settled(system: System, path: Path, end: np.ndarray) -> Point | None:
    """The same, with the stocks that live on moved to where they stand exactly still."""
    states = len(path.shadows)
    alive = np.flatnonzero(end[:states])

    def drift(stocks: np.ndarray) -> np.ndarray:
        z = np.zeros((len(system.units), 1))
        z[: len(end), 0] = end
        z[alive, 0] = stocks
        return system.balance(z)[alive, 0]

    end[alive] = least_squares(drift, end[alive], xtol=tolerances.STALLED, ftol=None, gtol=None).x
    return limit_at(system, path.discount, end * system.scales.variables)


def destination(
    model: Model, path: Path, points: Sequence[Point], units: np.ndarray
) -> Destination:
    names = model.equations.variable_names
    horizon = path.horizon
    scaled = np.array([*path.decided.values()]) / units[:, None]
    middle = slice(horizon // 3, 3 * horizon // 4)
    stock = model.abundance_at(path.decided)
    # A state that may be negative, like a debt, does not die out.
    if not model.is_signed and stock[middle][-1] < (least := tolerances.EXTINCT * stock.max()):
        gone = next((point for point in points if model.abundance_at(point.values) < least), None)
        year = model.dates(horizon)[(stock < least).argmax()]
        return Destination("extinction", middle.stop, gone, year=year)
    index = int(READ_AT * horizon)

    def gap(point: Point) -> float:
        compared = len(names if point.isolated else point.shadows)
        return np.abs(scaled[:compared, index - 3 : index + 1].T - point.scaled[:compared]).max()

    if points and gap(nearest := min(points, key=gap)) < tolerances.SETTLED:
        return Destination("steady", index, nearest)
    cycle = _cycle(scaled[:, middle], len(path.shadows), stock, middle.start)
    return Destination("cycle" if cycle else "unsettled", index, cycle=cycle)


def own_destination(model: Model, path: Path) -> Destination | None:
    """Judged by the path alone. None if it is too short to tell."""
    units = np.array([np.abs(series).max() or 1.0 for series in path.values.values()])
    return destination(model, path, [], units) if path.horizon >= 30 * model.time().steps else None


def _cycle(scaled: np.ndarray, states: int, stock: np.ndarray, first: int) -> Cycle | None:
    """In `scaled` [variable, year], which begins in the year `first` of the path's `stock`."""
    harvest = scaled[states:].sum(axis=0)
    half = scaled.shape[1] // 2
    peaks = np.flatnonzero((harvest[1:-1] > harvest[:-2] + PEAK) & (harvest[1:-1] >= harvest[2:]))
    if len(peaks) < 2 or np.ptp(scaled[:, half:], axis=1).max() < tolerances.SETTLED:
        return None
    usual = int(np.median(np.diff(peaks)))
    rests = scaled[states:].min(axis=1).max() < tolerances.RESIDUAL
    after_peak = first + peaks[np.flatnonzero(np.diff(peaks) >= usual)[0] + 1] + 2
    for period, moves in mismatches(scaled, half):
        if period > 1 and moves.max() < REPEAT:
            single = bool(rests and (harvest[:period] > tolerances.RESIDUAL).sum() == 1)
            return Cycle(period, rests, stock[after_peak - period : after_peak], single)
    return Cycle(usual, rests)
