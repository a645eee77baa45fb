"""Sampling again and again, until the chains agree without diverging or the budget is spent.

1. Pilot: short chains run from about the mode until they roughly agree. Their draws are not kept.
2. Try: full chains run in coordinates that are fitted to the last draws.
3. Try again: for more draws if the chains disagree, and then with smaller steps if any diverged.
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
MOST_PILOTS = 4
PILOT_RHAT = 1.1  # the agreement at which the pilots stop
ACCEPTANCES = (0.9, 0.98, 0.995)  # the targets that are tried in turn while draws diverge
FEW_DIVERGENCES = 0.001  # a share of the draws that smaller steps are likely to end
POLISHING = 0.5  # the share of the budget that may go to ending more divergences than that
CATCH_ONLY_BUDGET = 3  # times the usual one, since without surveys there are no peels to pay for


def posterior(density: Density, draws: int, seed: int) -> Posterior:
    """Return the posterior that diverged least among those that converged.

    Each chain has at least so many `draws`. With no surveys, rejection sampling is tried first.
    Raise SolveError if no try converges within the budget.
    """
    space = density.space
    budget = _budget(density, draws)
    if not space.indices:
        independent = by_rejection(density, CHAINS, draws, seed, budget)
        if independent is not None:
            result = Posterior(space, independent)
            if result.unconverged.empty:
                return result
    with doing("Exploring the posterior"):
        last, spent = _run_pilots(density, seed)
    settings = Settings(CHAINS, WARM_UP, draws, ACCEPTANCES[0])
    converged: list[Posterior] = []
    tried: list[Draws] = []
    for attempt in range(1, limits.TRIES + 1):
        earlier = geometry.fit_to_draws(density, last)
        try:
            with doing(f"Sampling, try {attempt}"):
                last = drawn(density, settings, (seed, attempt), earlier, budget - spent)
        except OutOfGradients:
            break
        spent += last.gradients
        tried.append(last)
        result = _pooled(space, tried)
        is_converged = result.unconverged.empty
        if is_converged:
            converged.append(result)
        next_settings = _next_settings(settings, is_converged, bool(result.draws.diverged.any()))
        if next_settings is None:
            break
        allowed = budget
        if converged and result.draws.diverged.mean() > FEW_DIVERGENCES:
            allowed = budget * POLISHING
        if spent + last.gradients * _relative_cost(next_settings, settings) > allowed:
            break
        settings = next_settings
    if not converged:
        raise _unconverged_error(Posterior(space, last))
    return min(converged, key=lambda result: result.draws.diverged.mean())


def _run_pilots(density: Density, seed: int) -> tuple[Draws, int]:
    """Return the last pilot's draws, and the gradients that all the pilots used.

    The first runs in coordinates fitted at a mode, and each other in those fitted to the last.
    """
    geometry.settle(density, density.space)
    last = drawn(density, PILOT, (seed, 0))
    spent = last.gradients
    for pilot in range(1, MOST_PILOTS):
        rhats = (convergence(last.by_chain(raw))[0] for raw in last.raws)
        if not any(rhat > PILOT_RHAT for rhat in rhats):
            break
        earlier = geometry.fit_to_draws(density, last)
        last = drawn(density, PILOT, (seed, 0, 0, pilot), earlier)
        spent += last.gradients
    return last, spent


def _pooled(space: StateSpace, tried: Sequence[Draws]) -> Posterior:
    """Return the last try, pooled with as few of those before it as it needs to converge.

    If no such pool converges, return the last try alone.
    """
    alone = Posterior(space, tried[-1])
    pooled = alone
    for earlier in reversed(tried[:-1]):
        if pooled.unconverged.empty:
            break
        pooled = Posterior(space, earlier.then(pooled.draws))
    return pooled if pooled.unconverged.empty else alone


def _budget(density: Density, draws: int) -> float:
    """Return the gradients that sampling may use: fewer for a large model, more for more draws."""
    most = limits.GRADIENTS
    if not density.space.indices:
        most *= CATCH_ONLY_BUDGET
    usual = min(most, limits.SAMPLING / density.layout.size)
    return usual * max(1, draws / defaults.CHAIN_DRAWS)


def _next_settings(last: Settings, is_converged: bool, has_diverged: bool) -> Settings | None:
    """Return the settings of the next try, or None if no other is called for.

    Chains that have not converged are doubled up to the usual length, and are otherwise run again
    to be pooled. Chains that converged but diverged are run with smaller steps.
    """
    if not is_converged:
        doubled = min(2 * last.draws, defaults.CHAIN_DRAWS)
        return replace(last, draws=max(last.draws, doubled))
    higher = [acceptance for acceptance in ACCEPTANCES if acceptance > last.acceptance]
    if higher and has_diverged:
        return replace(last, acceptance=higher[0])
    return None


def _relative_cost(settings: Settings, last: Settings) -> float:
    """Return a try's cost as a multiple of the `last` one's. Smaller steps about double it."""
    steps = 2 if settings.acceptance > last.acceptance else 1
    return steps * (settings.warm_up + settings.draws) / (last.warm_up + last.draws)


def _unconverged_error(result: Posterior) -> SolveError:
    """Return the error that names the estimated quantity with the least effective sample size.

    One whose prior is flat in its log is named only if there is no other.
    """
    space = result.space
    table = result.table.set_index("name")
    proper = [name for name, prior in space.priors.items() if prior.distribution]
    effective = table[["ess", "ess_tail"]].min(axis=1)
    name = effective[proper or list(space.priors)].idxmin()
    low, middle, high = table.loc[name, ["lower", "estimate", "upper"]]
    median = float(f"{middle:.2g}")
    return SolveError(
        f"{space.model.name}: the sampler's budget is spent, and its chains have not converged "
        f"(R-hat {table['rhat'].max():.3f}, ESS {effective.min():.0f}). The data leave {name} "
        f"open: it runs from {number(low, 2)} to {number(high, 2)}. Supply what you know of it, as "
        f'in `priors={{"{name}": "lognormal({median:g}, 0.3)"}}` with your own '
        "numbers, or of the stock in some year, or raise `draws`."
    )
