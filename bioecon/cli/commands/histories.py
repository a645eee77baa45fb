"""These commands learn the history of a stock."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import bioecon
from bioecon import defaults
from bioecon.cli import options as shared
from bioecon.cli.options import Problem, Result, Texts, option, pairs
from bioecon.cli.printing import tell
from bioecon.cli.running import NOTHING_TO_DRAW, command
from bioecon.cli.steps import (
    catches,
    catches_and_surveys,
    for_saving,
    one_rate,
    payoff,
    shown,
)

if TYPE_CHECKING:
    from bioecon import Assessment, Fit, MonteCarlo


@command(catches, shown, without=("jobs", "scheduler"))
def simulate(
    problem: Problem,
    initial: shared.Initial = None,
    vary: shared.Vary = None,
    horizon: Annotated[
        int | None, option("--horizon", "N", "Run for so many years, with no catches.")
    ] = None,
    step: shared.Step = None,
) -> Result:
    """The stock under its recorded catches, or left alone."""
    started = problem.with_initial(**pairs(initial, "--initial"))
    return started.simulate(vary=pairs(vary, "--vary"), horizon=horizon, step=step)


def _save(result: "Assessment | Fit | MonteCarlo", file: Path | None) -> None:
    """Write the result's estimates as a problem file, if --save has named one."""
    if file is not None:
        result.save(file)
        tell(f"Wrote {file}.")


@command(payoff, one_rate, catches_and_surveys, for_saving)
def assess(
    problem: Problem,
    estimate: shared.Estimate = None,
    prior: shared.Priors = None,
    draws: Annotated[
        int,
        option(
            "--draws", "N", f"In each of four chains, at first. Default: {defaults.CHAIN_DRAWS:,}."
        ),
    ] = defaults.CHAIN_DRAWS,
    peels: Annotated[
        int, option("--peels", "N", f"Refits for the retrospective. Default: {defaults.PEELS}.")
    ] = defaults.PEELS,
    seed: shared.Seed = defaults.SEED,
    save: shared.Save = None,
) -> Result:
    """Estimate the stock, with process and observation error."""
    names = ",".join(estimate or ())
    priors = pairs(prior, "--prior")
    result = problem.assess(names, priors=priors, draws=draws, peels=peels, seed=seed)
    _save(result, save)
    return result


@command(payoff, one_rate, catches_and_surveys, for_saving)
def fit(
    problem: Problem,
    estimate: shared.Estimate = None,
    prior: shared.Priors = None,
    bootstrap: Annotated[
        int, option("--bootstrap", "N", "Take intervals from this many refits.")
    ] = 0,
    seed: shared.Seed = defaults.SEED,
    save: shared.Save = None,
) -> Result:
    """Estimate parameters quickly, with observation error only."""
    names = ",".join(estimate or ())
    priors = pairs(prior, "--prior")
    result = problem.fit(names, bootstrap=bootstrap, seed=seed, priors=priors)
    _save(result, save)
    return result


@command(catches)
def reconstruct(
    problem: Problem,
    target: shared.Target = None,
    solve: shared.Solve = None,
    vary: shared.Vary = None,
    trajectory: Annotated[
        bool, option("--trajectory", None, "Give each solution's yearly stocks.")
    ] = False,
) -> Result:
    """The past stock that leads to a known size."""
    result = problem.reconstruct(target, solve=solve, vary=pairs(vary, "--vary"))
    return result._detail("trajectory") if trajectory else result


@command(catches, without=("table", "jobs", "scheduler"))
def sensitivity(
    problem: Problem,
    target: shared.Target = None,
    solve: shared.Solve = None,
    vary: Annotated[
        Texts, option("--vary", "NAME=LIST", "Values to try, one at a time; `target` too.")
    ] = None,
    model: Annotated[
        Texts, option("--model", "PROBLEM[:NAME=VALUE]", "Another model to try. Repeatable.")
    ] = None,
    other_catch: Annotated[
        Texts, option("--other-catch", "EXPR", "Another catch column to try. Repeatable.")
    ] = None,
) -> Result:
    """Reconstruct with one change at a time."""
    return problem.sensitivity(
        target,
        solve=solve,
        vary=pairs(vary, "--vary"),
        models=model or (),
        other_catches=other_catch or (),
    )


@command(payoff, one_rate, catches_and_surveys, for_saving)
def montecarlo(
    problem: Problem,
    draw: Annotated[
        Texts, option("--draw", "NAME=DISTRIBUTION", 'Like "r=uniform(0.03,0.05)". Repeatable.')
    ] = None,
    target: shared.Target = None,
    solve: shared.Solve = None,
    require: Annotated[
        Texts, option("--require", "EXPR", 'What is plausible, like "nadir <= 2000". Repeatable.')
    ] = None,
    draws: Annotated[
        int | None,
        option("--draws", "N", f"Default: the problem's, or {defaults.MONTE_CARLO_DRAWS:,}."),
    ] = None,
    seed: shared.Seed = defaults.SEED,
    save: shared.Save = None,
) -> Result:
    """Histories under drawn parameters."""
    result = problem.montecarlo(
        pairs(draw, "--draw"),
        target=target,
        solve=solve,
        require=require or (),
        draws=draws,
        seed=seed,
    )
    _save(result, save)
    return result


@command(without=NOTHING_TO_DRAW)
def classical(
    layout: dict[str, Any],
    peak_catch: Annotated[
        float | None, option("--peak-catch", "N", "The peak decade's catch, in place of a series.")
    ] = None,
    mean_catch: Annotated[
        float | None, option("--mean-catch", "N", "The mean yearly catch, in place of a series.")
    ] = None,
    residual: Annotated[
        float, option("--residual", "N", "The stock that outlived the peak. Default: 0.")
    ] = 0.0,
    r: Annotated[float | None, option("--r", "RATE", "Net recruitment, for catch over r.")] = None,
    span: Annotated[
        int, option("--span", "N", f"Years in the peak. Default: {defaults.PEAK_YEARS}.")
    ] = defaults.PEAK_YEARS,
    years: Annotated[str | None, option("--years", "FIRST-LAST", "Use only these years.")] = None,
    effort_column: Annotated[
        str | None, option("--effort-column", "NAME", "Effort, for Leslie-DeLury.")
    ] = None,
    catch: shared.Catch = None,
    catch_column: Annotated[
        str | None, option("--catch-column", "EXPR", "A column, or an expression in columns.")
    ] = None,
    loss: shared.Losses = None,
    loss_basis: shared.LossBasis = None,
) -> Result:
    """Mitchell, catch-over-r and Leslie-DeLury estimates."""
    return bioecon.classical(
        catch,
        catch_column,
        effort_column=effort_column,
        peak_catch=peak_catch,
        mean_catch=mean_catch,
        loss=shared.losses(loss),
        loss_basis=loss_basis,
        residual=residual,
        r=r,
        span=span,
        years=years,
        **layout,
    )
