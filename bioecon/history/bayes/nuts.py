"""The sampler and its diagnostics, which other libraries provide. They are slow to import."""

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

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
JITTER = 0.01  # of a chain's first point, which is tried again if it has no density


@dataclass(frozen=True)
class Settings:
    chains: int
    warm_up: int  # draws of each chain, while its step is tuned
    draws: int
    acceptance: float  # a higher one gives smaller steps
    depth: int = 6  # a draw takes at most 2^depth steps


class Chains(NamedTuple):
    points: np.ndarray  # [chain, draw, coordinate]
    diverged: np.ndarray  # [chain, draw]
    gradients: int  # the warm-up's included


class OutOfGradients(SolveError):
    """The chains have used all the gradients that they were allowed."""


@dataclass
class _Counted:
    density: LogDensity
    calls: int = 0

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.calls += 1
        return self.density(point)


def sample(
    density: LogDensity, starts: np.ndarray, settings: Settings, seed: Sequence[int], most: float
) -> Chains:
    """By NUTS, from `starts` [chain, coordinate].

    Chains share one memory, so they run in turn. None begins after `most` gradients.
    """
    counted = _Counted(density)
    seeds = np.random.SeedSequence(seed).generate_state(settings.chains)
    points = []
    diverged = []
    for start, own in progress(zip(starts, seeds.tolist()), settings.chains, "Chains"):
        if counted.calls > most:
            raise OutOfGradients
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ArviZ announces its next version
            trace = _chain(counted, start, settings, own)
        points.append(np.asarray(trace.posterior["x"])[0])
        diverged.append(np.asarray(trace.sample_stats["diverging"], dtype=bool)[0])
    return Chains(np.array(points), np.array(diverged), counted.calls)


def _chain(density: _Counted, start: np.ndarray, settings: Settings, seed: int) -> Any:
    _import_nutpie()
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(start)
    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda x: {"x": x},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda own: np.random.default_rng(own).normal(start, JITTER),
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
    """It imports ArviZ, which fails unless it can write the day's date in a cache folder."""
    try:
        importlib.import_module("nutpie")
    except OSError:
        from unittest.mock import patch

        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
            importlib.import_module("nutpie")


def convergence(draws: np.ndarray) -> tuple[float, float, float]:
    """Of draws [chain, draw]: the rank-normalised R-hat, and the bulk and tail sample sizes."""
    from arviz_stats.base import array_stats

    if not np.ptp(draws) > tolerances.RESIDUAL * np.abs(draws).max():
        return np.nan, np.nan, np.nan
    with np.errstate(all="ignore"):
        tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
        return float(array_stats.rhat(draws)), float(array_stats.ess(draws)), float(tail)
