"""The No-U-Turn Sampler (NUTS) of nutpie, and the convergence diagnostics of ArviZ.

Both libraries are slow to import, so each is imported when it is first used.
"""

import importlib
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bioecon.errors import SolveError, shortened
from bioecon.numerics import tolerances
from bioecon.workers import progress

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]  # returns its gradient too
JITTER = 0.01  # the sd about a chain's start of its first point, redrawn if that has no density


@dataclass(frozen=True)
class Settings:
    """The number and length of the chains, and the size of their steps."""

    chains: int
    warm_up: int  # draws of each chain, while its step is tuned
    draws: int  # that each chain keeps
    acceptance: float  # the target rate; a higher one gives smaller steps
    depth: int = 6  # a draw takes at most 2^depth steps


class Chains(NamedTuple):
    """The draws of all the chains, and the number of gradients that they cost."""

    points: np.ndarray  # [chain, draw, coordinate]
    diverged: np.ndarray  # [chain, draw]
    gradients: int  # the warm-up's included


class OutOfGradients(SolveError):
    """The chains have used all the gradients that they were allowed."""


@dataclass
class _Counted:
    """A log density that counts its calls."""

    density: LogDensity
    calls: int = 0

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.calls += 1
        return self.density(point)


def sample(
    density: LogDensity, starts: np.ndarray, settings: Settings, seed: Sequence[int], most: float
) -> Chains:
    """Run a chain of NUTS from each of the `starts` [chain, coordinate].

    The chains share the density's buffer, so they run in turn. Raise OutOfGradients if more than
    `most` gradients have been used when one is to begin.
    """
    counted = _Counted(density)
    seeds = np.random.SeedSequence(seed).generate_state(settings.chains)
    points = []
    diverged = []
    for start, chain_seed in progress(zip(starts, seeds.tolist()), settings.chains, "Chains"):
        if counted.calls > most:
            raise OutOfGradients
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ArviZ announces its next version
            trace = _run_chain(counted, start, settings, chain_seed)
        points.append(np.asarray(trace.posterior["x"])[0])
        diverged.append(np.asarray(trace.sample_stats["diverging"], dtype=bool)[0])
    return Chains(np.array(points), np.array(diverged), counted.calls)


def _run_chain(density: _Counted, start: np.ndarray, settings: Settings, seed: int) -> Any:
    """Return nutpie's trace of one chain, in which the points are the variable "x"."""
    _import_nutpie()
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(start)
    model = from_pyfunc(
        size,
        lambda: density,  # makes the log density
        lambda *_: lambda x: {"x": x},  # makes the function that says what to keep of a point
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(start, JITTER),
    )
    running = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.warm_up,
        chains=1,
        cores=1,
        seed=seed,
        maxdepth=settings.depth,
        target_accept=settings.acceptance,
        progress_bar=False,
        save_warmup=False,
        blocking=False,
    )
    try:
        return running.wait()
    except RuntimeError as error:
        raise SolveError(
            f"the sampler could not start ({shortened(error, 80)}). Narrow the priors."
        ) from None
    except KeyboardInterrupt:
        running.cancel()
        raise


def _import_nutpie() -> None:
    """Import nutpie, with a temporary cache folder if the usual one cannot be written.

    It imports ArviZ, which fails unless it can write the day's date there.
    """
    try:
        importlib.import_module("nutpie")
    except OSError:
        from unittest.mock import patch

        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
            importlib.import_module("nutpie")


def convergence(draws: np.ndarray) -> tuple[float, float, float]:
    """Return the rank-normalised R-hat, and the bulk and tail effective sample sizes.

    `draws` is [chain, draw]. All three are NaN for a quantity that does not vary.
    """
    from arviz_stats.base import array_stats

    if not np.ptp(draws) > tolerances.RESIDUAL * np.abs(draws).max():
        return np.nan, np.nan, np.nan
    with np.errstate(all="ignore"):
        tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
        return float(array_stats.rhat(draws)), float(array_stats.ess(draws)), float(tail)
