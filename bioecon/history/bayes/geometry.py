"""Fitting a `Density`'s coordinates to its posterior, so that the sampler can take long steps.

Two things are fitted: the base path about which the smoother linearises the model, and the
whitening. Both are changes of variables, so neither changes the posterior. `settle` fits them at a
mode, and `fit_to_draws` to the draws of an earlier run.
"""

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
from bioecon.model.variables import bases_in, name_and_lag
from bioecon.numerics import tolerances

# The choice of starts for the search for a mode.
CANDIDATES = 512  # points spread over the priors
STARTS = 3
START_SPACING = 8  # in rank, between the candidates that are used, so that they differ
PRIOR_TEMPERING = 10  # divides the priors' part of a candidate's cost, so that the surveys lead
LEAST_VARIANCE = 0.01  # is added to the mean square of a survey's log residuals
SIZE_WEIGHT = 10  # on the squared log gap between a stock and the likely range of its prior
USUAL_SDS = (0.05, 0.3)  # the range in which the sd of an error starts

# The search for a mode.
ROUNDS = 4  # each of which moves the base path, and then runs L-BFGS-B
ITERATIONS = 60  # in a round
TRUST_RADIUS = 1.5  # in each raw parameter: the base path serves no further
IMPOSSIBLE = 1e30  # the cost of a point that has no finite density or gradient

STEP = 1e-4  # of a difference, in a coordinate of order 1
STEEPEST = 3  # slope of the base path's log abundance in a raw parameter
WIDEST = 2.0  # the sd that a direction with no curvature is given
STUCK = 6.0  # a chain whose mean log density is this far below the best chain's is stuck


def settle(density: Density, space: StateSpace) -> None:
    """Fit the base path and the whitening at the highest of a few modes.

    Modes are sought with z = 0, where the density is near the parameters' marginal one.
    """
    modes = [_mode_from(density, raw) for raw in _starts(density, space)]
    log_density, raw = max(modes, key=lambda mode: mode[0], default=(-np.inf, np.empty(0)))
    if not np.isfinite(log_density):
        raise SolveError(
            f"{space.model.name}: the catches wipe the stock out for all values that the priors "
            "favour. Check the catches' units, and the prior on the stock's size."
        )
    _fit_base(density, raw, passes=3, afresh=True)
    _whiten_by_curvature(density, raw)


def fit_to_draws(density: Density, draws: Draws) -> np.ndarray:
    """Fit the base path and the whitening to earlier `draws`, and return the `raws` that were used.

    A chain that lies far below the best is stuck, and is left out. If z is whitened too, the fit is
    by the curvature at the draws' median. Otherwise the whitening is by their mean and covariance,
    and the base path by the regression of their log abundance on their raw parameters.
    """
    chain_means = draws.by_chain(draws.log_densities).mean(axis=1)
    chain_length = len(draws.log_densities) // draws.chains
    is_used = np.repeat(chain_means > chain_means.max() - STUCK, chain_length)
    raws = draws.raws[:, is_used]
    levels = draws.levels[:, is_used]
    if density.mixed > density.estimated:
        median = np.median(raws, axis=1)
        _fit_base(density, median, passes=3, afresh=False)
        _whiten_by_curvature(density, median)
        return raws
    centre = raws.mean(axis=1)
    mean_levels = levels.mean(axis=1)
    if density.space.errors:
        most_typical = np.abs(levels.T - mean_levels).max(axis=1).argmin()
        _copy_path_to_base(density, draws.points[:, is_used][:, most_typical])
        _rescale_base(density, mean_levels)
        slopes = np.linalg.lstsq(raws.T - centre, levels.T - mean_levels)[0]
        _set_base_slopes(density, centre, slopes)
    covariance = np.atleast_2d(np.cov(raws)) + tolerances.ROUNDING * np.eye(density.estimated)
    density.whiten(centre, np.linalg.cholesky(covariance))
    return raws


def _whiten_by_curvature(density: Density, raw: np.ndarray) -> None:
    """Whiten an unwhitened density by its Hessian at `raw` and z = 0, as Laplace's method would.

    The Hessian comes from central differences of the gradient.
    """
    centre = _with_zero_z(density, raw)
    steps = STEP * np.eye(density.mixed, density.size)
    changes = np.array([density(centre - step)[1] - density(centre + step)[1] for step in steps])
    hessian = np.nan_to_num(changes[:, : density.mixed] / (2 * STEP), posinf=0, neginf=0)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    precisions = np.maximum(np.abs(curvatures), WIDEST**-2)
    density.whiten(centre[: density.mixed], axes / np.sqrt(precisions))


def _with_zero_z(density: Density, raw: np.ndarray) -> np.ndarray:
    """Return the coordinates that have these raw parameters, and 0 for every z."""
    return np.append(raw, np.zeros(density.size - len(raw)))


def _starts(density: Density, space: StateSpace) -> list[np.ndarray]:
    """Return the raw parameters of a few points whose run without process error fits the data.

    The candidates are Sobol's points in the priors. Each takes the catchabilities and stock sizes
    that suit its run, and errors of a usual size. Any whose stock fails is dropped.
    """
    from scipy.stats import qmc  # slow to import

    # Each prior is kept between its quantiles 0.001 and 0.999.
    shares = qmc.Sobol(density.estimated, seed=0).random(CANDIDATES).T * 0.998 + 0.001
    values = {
        name: prior.quantiles(row) for (name, prior), row in zip(space.priors.items(), shares)
    }
    batch = {name: values[name] for name in space.parameters if name != PROCESS_SD.name}
    # The unused entry gives a run for each candidate, even if the batch is empty.
    runs = density.replay.run(batch | {"@each": shares[0]})
    with np.errstate(all="ignore"):
        levels = np.log(runs.records[0])
        cost = np.sum(ndtri(shares) ** 2, axis=0) / (2 * PRIOR_TEMPERING)
        for index in space.indices:
            residuals = (index.logs[:, None] - levels)[np.isfinite(index.logs)]
            if index.q and len(residuals):
                log_q = residuals.mean(axis=0)
                values[index.q] = np.exp(log_q)
                residuals = residuals - log_q
            mean_square = (residuals**2).sum(axis=0) / max(len(residuals), 1)
            cost += len(residuals) / 2 * np.log(LEAST_VARIANCE + mean_square)
        for name, (year, is_relative) in space.sizes.items():
            unit = unfished(space.model, batch) if is_relative else 1.0
            level = levels[year - density.replay.years[0]]
            low, high = space.priors[name].quantiles(np.array([0.1, 0.9]))
            values[name] = np.clip(np.exp(level) / unit, low, high)
            cost += SIZE_WEIGHT * (level - np.log(unit * values[name])) ** 2
        error_sds = {PROCESS_SD.name, *(index.sigma for index in space.indices)}
        for name, prior in space.priors.items():
            if name in error_sds:
                median = prior.quantiles(np.array(0.5))
                values[name] = np.full(CANDIDATES, np.clip(median, *USUAL_SDS))
        raws = np.array(
            [prior.raw(np.nan_to_num(values[n], nan=1.0)) for n, prior in space.priors.items()]
        )
    survives = np.minimum(runs.failed, runs.undefined) == NEVER
    usable = np.flatnonzero(np.isfinite(cost) & survives)
    ranked = usable[np.argsort(cost[usable])]
    return [raws[:, k] for k in ranked[::START_SPACING][:STARTS]]


def _mode_from(density: Density, raw: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log density and the raw parameters at the mode that is reached from `raw`.

    The log density is -inf if the search found no point that has one.
    """

    def cost(raw: np.ndarray) -> tuple[float, np.ndarray]:
        log_density, gradient = density(_with_zero_z(density, raw))
        if np.isfinite(log_density) and np.isfinite(gradient).all():
            return -log_density, -gradient[: len(raw)]
        return IMPOSSIBLE, np.zeros(len(raw))

    for k in range(ROUNDS):
        _fit_base(density, raw, passes=2, afresh=k == 0)
        bounds = np.column_stack([raw - TRUST_RADIUS, raw + TRUST_RADIUS])
        result = minimize(
            cost, raw, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": ITERATIONS}
        )
        raw = result.x
    if result.fun < IMPOSSIBLE:
        return -result.fun, raw
    return -np.inf, raw


def _fit_base(density: Density, raw: np.ndarray, passes: int, afresh: bool) -> None:
    """Undo any whitening, and make the smoothed path at `raw` and z = 0 the base path.

    That path depends on the base, so each of the `passes` improves on the last, as in an iterated
    Kalman smoother. If `afresh`, the first is about the path without process errors.
    """
    density.unwhiten()
    if not density.space.errors:
        return
    point = _with_zero_z(density, raw)
    if afresh:
        _set_base_slopes(density, raw, np.zeros((density.estimated, density.layout.years)))
        for share in density.buffer.shares.values():
            share[:] = 0  # the smoother then gives the state no error
        _copy_path_to_base(density, point)

    def levels_at(point: np.ndarray) -> np.ndarray:
        density(point)
        return density.buffer.log_abundance.copy()

    steps = STEP * np.eye(density.estimated, density.size)
    for _ in range(passes):
        slopes = [
            (levels_at(point + step) - levels_at(point - step)) / (2 * STEP) for step in steps
        ]
        _copy_path_to_base(density, point)
        _set_base_slopes(density, raw, np.clip(np.nan_to_num(slopes), -STEEPEST, STEEPEST))


def _copy_path_to_base(density: Density, point: np.ndarray) -> None:
    """Make the path at `point` the base, with its bends and shares, unless it is not finite."""
    space = density.space
    buffer = density.buffer
    density(point)
    levels = buffer.log_abundance.copy()
    if not np.isfinite(levels).all():
        return
    buffer.base_level[:] = levels
    for symbol, base_state in buffer.base_states.items():
        base_state[:] = buffer.states[symbol.name]
    for index, data, sighted in zip(space.indices, buffer.indices, buffer.sighted):
        straight = levels + index.timing * np.diff(levels, append=0)
        data.base_bend[:] = sighted - straight
    states = {name: buffer.states[name] for name in space.model.equations.state_names}
    for name, share in buffer.shares.items():
        grown = space.model.abundance_at(states | {name: states[name] * (1 + STEP)})
        share[:] = (grown - space.model.abundance_at(states)) / STEP / np.exp(levels)


def _rescale_base(density: Density, levels: np.ndarray) -> None:
    """Move the base path to these log abundances, with its states in the same proportions."""
    buffer = density.buffer
    factors = np.exp(levels - buffer.base_level)
    counted = bases_in(density.space.model.equations.abundance)
    for symbol, base_state in buffer.base_states.items():
        if name_and_lag(symbol)[0] in counted:
            base_state[:] *= factors
    buffer.base_level[:] = levels


def _set_base_slopes(density: Density, raw: np.ndarray, slopes: np.ndarray) -> None:
    """Let the reference leave the base by `slopes` [parameter, year] as parameters leave `raw`."""
    density.buffer.base_raws[:] = raw
    for base_slope, row in zip(density.buffer.base_slopes, slopes):
        base_slope[:] = row
