"""The sampler and its diagnostics, which other libraries provide. They are slow to import."""

import warnings
from collections.abc import Callable

import numpy as np

from bioecon.errors import SolveError, shortened
from bioecon.numerics import tolerances

CHAINS, WARM_UP = 4, 400


def sample(
    density: Callable[[np.ndarray], tuple[float, np.ndarray]],
    size: int,
    draws: int,
    seed: int,
    acceptance: float,
    chains: int = CHAINS,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Points as [chain, draw, coordinate], whether each diverged, and the gradients they took.

    The chains run in turn, since they share the density's memory.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next version
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        model = from_pyfunc(
            size, lambda: density, lambda *_: lambda x: {"x": x},
            [np.dtype(float)], [(size,)], ["x"],
            make_initial_point_fn=lambda own: np.random.default_rng(own).normal(0, 0.7, size),
        )  # fmt: skip
        running = nutpie.sample(
            model, draws=draws, tune=WARM_UP, chains=chains, cores=1, seed=seed, maxdepth=8,
            target_accept=acceptance, progress_bar=False, save_warmup=False, blocking=False,
        )  # fmt: skip
        try:
            trace = running.wait()
        except RuntimeError as error:
            raise SolveError(
                f"the sampler could not start ({shortened(error, 80)}). Narrow the priors."
            ) from None
        except KeyboardInterrupt:
            running.cancel()
            raise
    diverged, steps = (np.asarray(trace.sample_stats[name]) for name in ("diverging", "n_steps"))
    return np.asarray(trace.posterior["x"]), diverged.astype(bool), int(steps.sum())


def convergence(draws: np.ndarray) -> tuple[float, float, float]:
    """Of draws [chain, draw]: the rank-normalised R-hat, and the bulk and tail sample sizes."""
    from arviz_stats.base import array_stats

    if not np.ptp(draws) > tolerances.RESIDUAL * np.abs(draws).max():
        return np.nan, np.nan, np.nan
    with np.errstate(all="ignore"):
        tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
        return float(array_stats.rhat(draws)), float(array_stats.ess(draws)), float(tail)
