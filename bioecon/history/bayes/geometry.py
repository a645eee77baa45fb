"""Fitting a `Density`'s reference path and whitening to its posterior. Neither changes that."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from bioecon.dynamics.production import unfished
from bioecon.dynamics.replay import NEVER
from bioecon.errors import SolveError
from bioecon.history.bayes.density import FLOOR, Density
from bioecon.history.bayes.statespace import StateSpace
from bioecon.history.priors import FINALS
from bioecon.model.shocks import PROCESS_SD
from bioecon.numerics import tolerances

CANDIDATES, STARTS, ROUNDS = 512, 3, 4
STEP = 1e-4  # of a difference, in a coordinate of order 1
WIDEST = 2.0  # the sd that a direction with no curvature is given


def settle(density: Density, space: StateSpace) -> None:
    """At the highest of a few modes. With z = 0, the density is near the parameters' own."""
    modes = [_mode(density, raw) for raw in _candidates(density, space)]
    height, raw = max(modes, key=lambda mode: mode[0], default=(-np.inf, np.empty(0)))
    if not np.isfinite(height):
        raise SolveError(
            f"{space.model.name}: the catches wipe the stock out for all values that the priors "
            "favour. Check the catches' units, and the prior on the stock's size."
        )
    centre_on(density, raw, afresh=True)


def centre_on(density: Density, raw: np.ndarray, afresh: bool = False) -> None:
    """Whiten by the curvature there."""
    for k in range(3):
        _refer(density, raw, afresh and not k)
    centre = _padded(density, raw)
    steps = STEP * np.eye(density.mixed, density.size)
    rows = np.array([density(centre - step)[1] - density(centre + step)[1] for step in steps])
    hessian = np.nan_to_num(rows[:, : density.mixed] / (2 * STEP), posinf=0, neginf=0)
    sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    density.whiten(centre[: density.mixed], axes / np.sqrt(np.maximum(np.abs(sizes), WIDEST**-2)))


def learn(density: Density, raws: np.ndarray, levels: np.ndarray) -> None:
    """From earlier draws: their coordinates [draw, coordinate] and log abundances [draw, year]."""
    middle, count = np.median(raws, axis=0), density.count
    centre_on(density, middle)
    if density.mixed == count:
        density.whiten(
            raws.mean(axis=0),
            np.linalg.cholesky(np.atleast_2d(np.cov(raws.T)) + tolerances.ROUNDING * np.eye(count)),
        )
        density["follows"][:] = np.linalg.lstsq(
            raws - raws.mean(axis=0), levels - levels.mean(axis=0)
        )[0].T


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
        levels, cost = np.log(runs.records[0]), np.sum(ndtri(shares) ** 2, axis=0) / 20
        for index in space.indices:
            gaps = (index.logs[:, None] - levels)[np.isfinite(index.logs)]
            if index.q and len(gaps):
                values[index.q] = np.exp(gaps.mean(axis=0))
                gaps = gaps - gaps.mean(axis=0)
            cost += len(gaps) / 2 * np.log(0.01 + (gaps**2).sum(axis=0) / max(len(gaps), 1))
        for name, prior in space.finals.items():
            full = unfished(space.model, batch) if name == FINALS[0] else 1.0
            values[name] = np.clip(
                np.exp(levels[-1]) / full, *prior.quantiles(np.array([0.1, 0.9]))
            )
            cost += 10 * (levels[-1] - np.log(full * values[name])) ** 2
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
    """Make the path at `raw` the reference. If `afresh`, that is the one without errors."""
    density.whiten(np.zeros(density.mixed), np.eye(density.mixed))
    if afresh:
        for name in ("shares", "follows", "slope"):
            density[name][:] = 0
    point, years = _padded(density, raw), density.years

    def levels(point: np.ndarray) -> np.ndarray:
        density(point)
        return density["log abundance"][:years].copy()

    steps = STEP * np.eye(density.count, density.size)
    follows = np.array([levels(point + step) - levels(point - step) for step in steps]).T / (
        2 * STEP
    )
    base, path = (
        levels(point),
        {name: density.opening(name)[:years].copy() for name in density.carried},
    )
    if not (density.space.errors and np.isfinite(base).all()):
        return
    density["centre"][:], density["base"][:] = raw, base
    for name, values in path.items():
        density[f"reference {name}"][:] = values
    model, states = (
        density.space.model,
        {name: path[name] for name in density.equations.state_names},
    )
    for k, name in enumerate(density.space.errors):
        grown = model.abundance_at(states | {name: states[name] * (1 + STEP)})
        density["shares"][:, k] = (grown - model.abundance_at(states)) / STEP / np.exp(base)
    reached, ticks = [], density.year.ticks
    for nudge in (-0.01, 0.01):  # of the whole reference, by way of its first coordinate
        density["follows"][:], density["centre"][0] = np.eye(1, density.count), raw[0] - nudge
        density(point)
        ends = {name: density[f"trial {name}"][ticks :: ticks + 1][:years] for name in states}
        reached.append(np.log(np.maximum(model.abundance_at(ends), FLOOR * np.exp(base))))
    density["slope"][:] = np.clip(np.nan_to_num((reached[1] - reached[0]) / 0.02), -2, 2)
    density["centre"][:], density["follows"][:] = raw, np.clip(np.nan_to_num(follows), -3, 3)
