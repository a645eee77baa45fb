"""Sampling again and again, until the chains agree without diverging or the budget is spent.

1. Pilot  Short chains from about the mode, until they roughly agree. Their draws are not kept.
2. Try    Full chains, in coordinates fitted to the last draws.
3. Again  For more draws if the chains disagree, and then with smaller steps if any diverged.
"""

from collections.abc import Sequence
from dataclasses import replace

from bioecon import defaults, limits
from bioecon.errors import SolveError
from bioecon.history.bayes import geometry
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.nuts import OutOfGradients, Settings, convergence
from bioecon.history.bayes.posterior import Draws, Posterior, drawn
from bioecon.history.bayes.rejection import by_rejection
from bioecon.history.bayes.statespace import StateSpace
from bioecon.output.terminal import number
from bioecon.workers import doing

CHAINS = 4
WARM_UP = 150
PILOT = Settings(CHAINS, warm_up=80, draws=80, acceptance=0.8, depth=5)
PILOTS, PILOT_RHAT = 4, 1.1  # at most, and the agreement at which they stop
ACCEPTANCES = (0.9, 0.98, 0.995)
FEW = 0.001  # a share of divergences that smaller steps are likely to end
POLISHING = 0.5  # the share of the budget that may go to ending more than that


def posterior(density: Density, draws: int, seed: int) -> Posterior:
    """Of the results that converged, the one that diverged least."""
    space = density.space
    budget = _budget(density, draws)
    if not space.indices and (independent := by_rejection(density, CHAINS, draws, seed, budget)):
        found = Posterior(space, independent)
        if found.unconverged.empty:
            return found
    with doing("Exploring the posterior"):
        last, spent = _explored(density, seed)
    settings = Settings(CHAINS, WARM_UP, draws, ACCEPTANCES[0])
    converged: list[Posterior] = []
    tried: list[Draws] = []
    for attempt in range(1, limits.TRIES + 1):
        earlier = geometry.learn(density, last)
        try:
            with doing(f"Sampling, try {attempt}"):
                last = drawn(density, settings, (seed, attempt), earlier, budget - spent)
        except OutOfGradients:
            break
        spent += last.gradients
        tried.append(last)
        found = _pooled(space, tried)
        is_converged = found.unconverged.empty
        if is_converged:
            converged.append(found)
        following = _next_try(settings, is_converged, bool(found.draws.diverged.any()))
        is_far_from_clean = converged and found.draws.diverged.mean() > FEW
        allowed = budget * (POLISHING if is_far_from_clean else 1)
        if following is None or spent + last.gradients * _cost(following, settings) > allowed:
            break
        settings = following
    if not converged:
        raise _left_open(Posterior(space, last))
    return min(converged, key=lambda one: one.draws.diverged.mean())


def _explored(density: Density, seed: int) -> tuple[Draws, int]:
    """The last pilot's draws, and the gradients of all. Each learns from the one before."""
    geometry.settle(density, density.space)
    last = drawn(density, PILOT, (seed, 0))
    spent = last.gradients
    for again in range(1, PILOTS):
        if not any(convergence(last.by_chain(row))[0] > PILOT_RHAT for row in last.raws):
            break
        last = drawn(density, PILOT, (seed, 0, 0, again), geometry.learn(density, last))
        spent += last.gradients
    return last, spent


def _pooled(space: StateSpace, tried: Sequence[Draws]) -> Posterior:
    """The last try, after as few of those before it as it needs to converge; or else alone."""
    draws = tried[-1]
    alone = found = Posterior(space, draws)
    for earlier in tried[-2::-1]:
        if found.unconverged.empty:
            break
        draws = earlier.then(draws)
        found = Posterior(space, draws)
    return found if found.unconverged.empty else alone


def _budget(density: Density, draws: int) -> float:
    """In gradients. A large model gets fewer, and one with no surveys, and so no peels, more."""
    most = limits.GRADIENTS * (1 if density.space.indices else 3)
    usual = min(most, limits.SAMPLING / density.memory.size)
    return usual * max(1, draws / defaults.CHAIN_DRAWS)


def _next_try(last: Settings, is_converged: bool, has_diverged: bool) -> Settings | None:
    """Short chains are doubled. Those of the usual length are run again, to be pooled."""
    if not is_converged:
        return replace(last, draws=max(last.draws, min(2 * last.draws, defaults.CHAIN_DRAWS)))
    higher = [acceptance for acceptance in ACCEPTANCES if acceptance > last.acceptance]
    return replace(last, acceptance=higher[0]) if higher and has_diverged else None


def _cost(settings: Settings, last: Settings) -> float:
    """As a multiple of the `last` try's. Smaller steps take about twice as many."""
    steps = 2 if settings.acceptance > last.acceptance else 1
    return steps * (settings.warm_up + settings.draws) / (last.warm_up + last.draws)


def _left_open(found: Posterior) -> SolveError:
    """Name the estimated quantity on which the chains agree least."""
    space = found.space
    table = found.table.set_index("name")
    stated = [name for name, prior in space.priors.items() if prior.distribution] or [*space.priors]
    effective = table[["ess", "ess_tail"]].min(axis=1)
    name = effective[stated].idxmin()
    low, middle, high = table.loc[name, ["lower", "estimate", "upper"]]
    median = float(f"{middle:.2g}")
    return SolveError(
        f"{space.model.name}: the sampler's budget is spent, and its chains have not converged "
        f"(R-hat {table['rhat'].max():.3f}, ESS {effective.min():.0f}). The data leave {name} "
        f"open: it runs from {number(low, 2)} to {number(high, 2)}. Supply what you know of it, as "
        f'in `priors={{"{name}": "lognormal({median:g}, 0.3)"}}` with your own '
        "numbers, or of the stock in some year, or raise `draws`."
    )
