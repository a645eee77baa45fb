"""Fitting a `Density`'s reference path and whitening to its posterior. Neither changes that."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from bioecon.dynamics.production import unfished
from bioecon.dynamics.replay import NEVER
from bioecon.errors import SolveError
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.posterior import Draws
from bioecon.history.bayes.statespace import StateSpace
from bioecon.model.shocks import PROCESS_SD
from bioecon.model.variables import bases_in, dated
from bioecon.numerics import tolerances

CANDIDATES = 512
STARTS = 3
ROUNDS = 4
STEP = 1e-4  # of a difference, in a coordinate of order 1
WIDEST = 2.0  # the sd that a direction with no curvature is given
STUCK = 6.0  # of the mean log density


def settle(density: Density, space: StateSpace) -> None:
    """At the highest of a few modes. With z = 0, the density is near the parameters' own."""
    modes = [_mode(density, raw) for raw in _candidates(density, space)]
    height, raw = max(modes, key=lambda mode: mode[0], default=(-np.inf, np.empty(0)))
    if not np.isfinite(height):
        raise SolveError(
            f"{space.model.name}: the catches wipe the stock out for all values that the priors "
            "favour. Check the catches' units, and the prior on the stock's size."
        )
    _centre_on(density, raw, afresh=True)


def _centre_on(density: Density, raw: np.ndarray, afresh: bool = False) -> None:
    """Whiten by the curvature there."""
    for k in range(3):
        _refer(density, raw, afresh and not k)
    centre = _padded(density, raw)
    steps = STEP * np.eye(density.mixed, density.size)
    rows = np.array([density(centre - step)[1] - density(centre + step)[1] for step in steps])
    hessian = np.nan_to_num(rows[:, : density.mixed] / (2 * STEP), posinf=0, neginf=0)
    sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    density.whiten(centre[: density.mixed], axes / np.sqrt(np.maximum(np.abs(sizes), WIDEST**-2)))


def learn(density: Density, draws: Draws) -> np.ndarray:
    """Fit them to earlier `draws`, and give the `raws` of those that were used.

    A chain that lies far below the best is stuck, and would only mislead.
    """
    heights = draws.by_chain(draws.heights).mean(axis=1)
    is_used = np.repeat(heights > heights.max() - STUCK, len(draws.heights) // draws.chains)
    raws = draws.raws[:, is_used]
    levels = draws.levels[:, is_used]
    if density.mixed > density.count:
        _centre_on(density, np.median(raws, axis=1))
        return raws
    centre = raws.mean(axis=1)
    middle = levels.mean(axis=1)
    if density.space.errors:
        typical = np.abs(levels.T - middle).max(axis=1).argmin()
        _rebase(density, draws.points[:, is_used][:, typical], with_errors=True)
        _move_base(density, middle)
        _follow(density, centre, np.linalg.lstsq(raws.T - centre, levels.T - middle)[0])
    covariance = np.atleast_2d(np.cov(raws)) + tolerances.ROUNDING * np.eye(density.count)
    density.whiten(centre, np.linalg.cholesky(covariance))
    return raws


def _move_base(density: Density, levels: np.ndarray) -> None:
    """To these log abundances, with its states in the same proportions."""
    factors = np.exp(levels - density.by_year("base"))
    counted = bases_in(density.equations.abundance)
    for symbol in density.memory.carried:
        if dated(symbol)[0] in counted:
            density.by_year(f"base {symbol.name}")[:] *= factors
    density.by_year("base")[:] = levels


def _padded(density: Density, raw: np.ndarray) -> np.ndarray:
    return np.append(raw, np.zeros(density.size - len(raw)))


def _candidates(density: Density, space: StateSpace) -> list[np.ndarray]:
    """Draws from the priors whose run without process error follows the surveys best."""
    from scipy.stats import qmc  # slow to import

    shares = qmc.Sobol(density.count, seed=0).random(CANDIDATES).T * 0.998 + 0.001
    values = {
        name: prior.quantiles(row) for (name, prior), row in zip(space.priors.items(), shares)
    }
    batch = {name: values[name] for name in space.parameters if name != PROCESS_SD.name}
    runs = density.replay.run(batch | {"@each": shares[0]})
    with np.errstate(all="ignore"):
        levels = np.log(runs.records[0])
        cost = np.sum(ndtri(shares) ** 2, axis=0) / 20
        for index in space.indices:
            gaps = (index.logs[:, None] - levels)[np.isfinite(index.logs)]
            if index.q and len(gaps):
                values[index.q] = np.exp(gaps.mean(axis=0))
                gaps = gaps - gaps.mean(axis=0)
            cost += len(gaps) / 2 * np.log(0.01 + (gaps**2).sum(axis=0) / max(len(gaps), 1))
        for name, (year, is_relative) in space.sizes.items():
            full = unfished(space.model, batch) if is_relative else 1.0
            level = levels[year - density.replay.years[0]]
            likely = space.priors[name].quantiles(np.array([0.1, 0.9]))
            values[name] = np.clip(np.exp(level) / full, *likely)
            cost += 10 * (level - np.log(full * values[name])) ** 2
        for name, prior in space.priors.items():  # errors start from a usual size
            if name == PROCESS_SD.name or name in {index.sigma for index in space.indices}:
                values[name] = np.full(
                    CANDIDATES, np.clip(prior.quantiles(np.array(0.5)), 0.05, 0.3)
                )
        raws = np.array(
            [prior.raw(np.nan_to_num(values[n], nan=1.0)) for n, prior in space.priors.items()]
        )
    sound = np.flatnonzero(np.isfinite(cost) & (np.minimum(runs.failed, runs.undefined) == NEVER))
    return [raws[:, k] for k in sound[np.argsort(cost[sound])][: 8 * STARTS : 8]]


def _mode(density: Density, raw: np.ndarray) -> tuple[float, np.ndarray]:
    def cost(raw: np.ndarray) -> tuple[float, np.ndarray]:
        height, gradient = density(_padded(density, raw))
        sound = np.isfinite(height) and np.isfinite(gradient).all()
        return (-height, -gradient[: len(raw)]) if sound else (1e30, np.zeros(len(raw)))

    for k in range(ROUNDS):
        for again in range(2):
            _refer(density, raw, afresh=not (k or again))
        near = np.column_stack([raw - 1.5, raw + 1.5])  # the reference serves no further
        found = minimize(
            cost, raw, jac=True, method="L-BFGS-B", bounds=near, options={"maxiter": 60}
        )
        raw = found.x
    return (-found.fun if found.fun < 1e30 else -np.inf), raw


def _refer(density: Density, raw: np.ndarray, afresh: bool) -> None:
    """Make the path at `raw` the smoother's base. If `afresh`, that is the path without errors."""
    density.whiten(np.zeros(density.mixed), np.eye(density.mixed))
    if not density.space.errors:
        return
    if afresh:
        _rebase(density, _padded(density, raw), with_errors=False)
    point = _padded(density, raw)

    def levels(point: np.ndarray) -> np.ndarray:
        density(point)
        return density.by_year("log abundance").copy()

    steps = STEP * np.eye(density.count, density.size)
    slopes = [(levels(point + step) - levels(point - step)) / (2 * STEP) for step in steps]
    _rebase(density, point, with_errors=True)
    _follow(density, raw, np.clip(np.nan_to_num(slopes), -3, 3))


def _rebase(density: Density, point: np.ndarray, with_errors: bool) -> None:
    """Copy the path at `point` to the base. A state's share of 0 turns its errors off."""
    model = density.space.model
    if not with_errors:
        _follow(density, point, np.zeros((density.count, density.years)))
        for name in density.space.errors:
            density[f"share {name}"][:] = 0
    density(point)
    base = density.by_year("log abundance").copy()
    if not np.isfinite(base).all():
        return
    density.by_year("base")[:] = base
    for symbol in density.memory.carried:
        density.by_year(f"base {symbol.name}")[:] = density.opening(symbol.name)
    for k, index in enumerate(density.space.indices):
        straight = base + index.timing * np.diff(base, append=0)
        density.by_year(f"usual bend {k}")[:] = density.by_year(f"sighted {k}") - straight
    states = {name: density.opening(name) for name in density.equations.state_names}
    for name in density.space.errors:
        grown = model.abundance_at(states | {name: states[name] * (1 + STEP)})
        share = (grown - model.abundance_at(states)) / STEP / np.exp(base)
        density.by_year(f"share {name}")[:] = share


def _follow(density: Density, centre: np.ndarray, slopes: np.ndarray) -> None:
    """The base's log abundance moves by `slopes` [coordinate, year] away from the `centre`."""
    for k, row in enumerate(slopes):
        density[f"value @centre {k}"][:] = centre[k]
        density.by_year(f"follows {k}")[:] = row
