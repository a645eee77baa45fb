"""The commands. Each names its own flags and calls one method of `Problem`."""

import logging
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bioecon
from bioecon import defaults
from bioecon.cli import options as shared
from bioecon.cli.flags import as_flags
from bioecon.cli.options import Problem, Result, Texts, option, pairs
from bioecon.cli.printing import deliver, tell
from bioecon.cli.running import command
from bioecon.cli.steps import (
    catches,
    catches_and_surveys,
    for_saving,
    one_rate,
    payoff,
    projected,
    shown,
    start,
    zones,
)
from bioecon.errors import InputError

if TYPE_CHECKING:
    from bioecon import Assessment, Fit, MonteCarlo

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_NOTHING_TO_DRAW = ("plot", "table", "jobs", "scheduler")


def _version(asked: bool) -> None:
    if asked:
        print(f"bioecon {bioecon.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    _: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimal harvests, stock histories and policy risks, from one set of equations.

    Try: bioecon steady harp-seal --discount 0:0.1:0.02
    """


@app.command()
@command(payoff, shown)
def steady(
    problem: Problem,
    initial: shared.Initial = None,
    discount: shared.Rates = None,
    vary: shared.Vary = None,
    elasticities: Annotated[
        bool,
        option("--elasticities", None, "Add each parameter's effect, as --table elasticities."),
    ] = False,
    starts: shared.Starts = None,
) -> Result:
    """Every steady state, and whether it is optimal."""
    problem = problem.with_initial(**pairs(initial, "--initial")) if initial else problem
    return problem.steady_state(
        discount, vary=pairs(vary, "--vary"), elasticities=elasticities, starts=starts
    )


@app.command()
@command(payoff, catches, start, projected, shown)
def optimize(
    problem: Problem,
    discount: shared.Rates = None,
    horizon: Annotated[
        str | None,
        option("--horizon", "N|inf", f"Years. Default: the problem's, or {defaults.HORIZON}."),
    ] = None,
    terminal: Annotated[
        str, option("--terminal", "free|steady|X=1,P>=2", "Where the path must end. Default: free.")
    ] = "free",
    constraint: shared.Constraints = None,
    vary: shared.Vary = None,
    step: shared.Step = None,
    starts: shared.Starts = None,
) -> Result:
    """The path of greatest present value."""
    pinned = re.fullmatch(r"[\w\s\[\]]+=[-+\d\s.eE]+(,[\w\s\[\]]+=[-+\d\s.eE]+)*", terminal)
    end = pairs(terminal.split(","), "--terminal") if pinned else terminal
    return problem.optimize(
        discount,
        horizon=horizon,
        terminal=end,
        constraints=constraint or (),
        vary=pairs(vary, "--vary"),
        step=step,
        starts=starts,
    )


@app.command()
@command(payoff, start)
def compare(
    problem: Problem, discount: shared.Rates = None, starts: shared.Starts = None
) -> Result:
    """The analytic optimum beside the numeric one."""
    return problem.compare(discount, starts=starts)


@app.command()
@command(payoff, without=_NOTHING_TO_DRAW)
def derive(
    problem: Problem, latex: Annotated[bool, option("--latex", None, "Write LaTeX.")] = False
) -> Result:
    """The Lagrangian, its conditions and closed forms."""
    derivation = problem.derive()
    return derivation._as_latex() if latex else derivation


@app.command()
@command(without=("table", "jobs", "scheduler"))
def equilibria(problem: Problem) -> Result:
    """Equilibria without harvest, and MSY."""
    return problem.equilibria()


@app.command()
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


@app.command()
@command(payoff, one_rate, catches, start, projected, zones, shown)
def scenarios(
    problem: Problem,
    procedure: dict[str, Any],
    rule: Annotated[
        Texts,
        option("--rule", "RULE", 'A named rule, like "quota(500)", or "H=0.4*P; Y=0". Repeatable.'),
    ] = None,
    only: Annotated[Texts, option("--only", "NAME", "Run this scenario. Repeatable.")] = None,
    horizon: shared.Horizon = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = defaults.SEED,
    collapse: shared.Collapse = str(defaults.COLLAPSE),
    vary: shared.Vary = None,
) -> Result:
    """What each harvest policy earns and risks, and the quota to set."""
    if procedure and not rule:
        raise InputError("--refit, --every, --change and --fractile describe a --rule. Give one.")
    return problem.scenarios(
        {text: {"rule": shared.rule(text, problem.controls), **procedure} for text in rule or ()},
        vary=pairs(vary, "--vary"),
        only=only or (),
        horizon=horizon,
        replicates=replicates,
        seed=seed,
        collapse=collapse,
    )


@app.command()
@command(payoff, one_rate, catches, start, projected, without=("jobs", "scheduler"))
def policy(
    problem: Problem,
    at: Annotated[
        Texts, option("--at", "STATE=LIST", "Where to give it. Several give a grid.")
    ] = None,
    horizon: Annotated[
        str | None, option("--horizon", "N|inf", "Years. Default: the problem's, or inf.")
    ] = None,
    rule: Annotated[
        str | None, option("--rule", "RULE", "Value this rule, in place of the best.")
    ] = None,
    constraint: shared.Constraints = None,
    seed: shared.Seed = defaults.SEED,
    collapse: shared.Collapse = str(defaults.COLLAPSE),
) -> Result:
    """The best harvest at each stock, under shocks."""
    return problem.policy(
        pairs(at, "--at"),
        horizon=horizon,
        rule=None if rule is None else shared.rule(rule, problem.controls),
        constraints=constraint or (),
        seed=seed,
        collapse=collapse,
    )


@app.command()
@command(payoff, one_rate, catches, start, projected, zones)
def tune(
    problem: Problem,
    procedure: dict[str, Any],
    rule: Annotated[
        str, option("--rule", "RULE", 'With names to choose, like "escapement(level)".')
    ],
    free: Annotated[
        Texts, option("--free", "NAME=LOW:HIGH", "The range of such a name. Repeatable.")
    ] = None,
    require: Annotated[
        Texts, option("--require", "EXPR", 'A limit, like "p_collapse <= 0.05". Repeatable.')
    ] = None,
    horizon: shared.Horizon = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = defaults.SEED,
    collapse: shared.Collapse = str(defaults.COLLAPSE),
    vary: shared.Vary = None,
) -> Result:
    """The values in a rule that earn most, within limits on risk."""
    return problem.tune(
        {"rule": shared.rule(rule, problem.controls), **procedure},
        pairs(free, "--free"),
        vary=pairs(vary, "--vary"),
        require=require or (),
        horizon=horizon,
        replicates=replicates,
        seed=seed,
        collapse=collapse,
    )


@app.command()
@command(catches, start, projected)
def quota(
    problem: Problem,
    probability: Annotated[
        float,
        option(
            "--probability",
            "P",
            f"Of staying above the level. Default: {defaults.QUOTA_PROBABILITY}.",
        ),
    ] = defaults.QUOTA_PROBABILITY,
    above: Annotated[
        str, option("--above", "LEVEL", f"The stock to keep. Default: {defaults.QUOTA_LEVEL}.")
    ] = defaults.QUOTA_LEVEL,
    horizon: Annotated[
        int, option("--horizon", "N", f"Years. Default: {defaults.QUOTA_HORIZON}.")
    ] = defaults.QUOTA_HORIZON,
    replicates: shared.Replicates = None,
    seed: shared.Seed = defaults.SEED,
) -> Result:
    """The largest quota that is safe enough."""
    return problem.quota(
        probability, above=above, horizon=horizon, replicates=replicates, seed=seed
    )


@app.command()
@command(catches, start, projected, without=("table",))
def kobe(
    problem: Problem,
    quotas: Annotated[
        str | None, option("--quotas", "LIST", "Constant catches. Default: 0 to 150% of MSY.")
    ] = None,
    horizon: Annotated[
        int, option("--horizon", "N", f"Years. Default: {defaults.KOBE_HORIZON}.")
    ] = defaults.KOBE_HORIZON,
    replicates: shared.Replicates = None,
    seed: shared.Seed = defaults.SEED,
) -> Result:
    """The chance of meeting MSY targets, by catch and year."""
    return problem.kobe(quotas, horizon=horizon, replicates=replicates, seed=seed)


@app.command()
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


@app.command()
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


def _saved(result: "Assessment | Fit | MonteCarlo", file: Path | None) -> Result:
    if file is not None:
        result.save(file)
        tell(f"Wrote {file}.")
    return result


@app.command()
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
    return _saved(problem.assess(names, priors=priors, draws=draws, peels=peels, seed=seed), save)


@app.command()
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
    return _saved(problem.fit(names, bootstrap=bootstrap, seed=seed, priors=priors), save)


@app.command()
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
    return _saved(
        problem.montecarlo(
            pairs(draw, "--draw"),
            target=target,
            solve=solve,
            require=require or (),
            draws=draws,
            seed=seed,
        ),
        save,
    )


@app.command()
@command(without=_NOTHING_TO_DRAW)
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


@app.command()
@command(without=("plot", "table"))
def verify(
    name: Annotated[
        str | None, typer.Argument(help="A bundled problem. Default: all.", show_default=False)
    ] = None,
    settings: shared.Set = None,
) -> Result:
    """Check the papers' published values."""
    logging.getLogger("bioecon").setLevel(logging.WARNING)  # it reads only bundled files
    return bioecon.verify(name, pairs(settings, "--set"))


@app.command()
@command(
    payoff, one_rate, catches_and_surveys, start, zones, shown, without=("output", "plot", "table")
)
def report(
    problem: Problem,
    output: Annotated[
        Path, option("--output", "FILE", "The HTML file. Default: report.html.")
    ] = Path("report.html"),
    horizon: shared.Horizon = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = defaults.SEED,
) -> Result:
    """One HTML file with all that the problem supports."""
    from bioecon.report.html import write_report

    return write_report(problem._model, output, horizon, replicates, seed, as_flags)


@app.command("list")
@command(without=_NOTHING_TO_DRAW)
def list_problems() -> Result:
    """The bundled problems."""
    return bioecon.problems()


@app.command()
def new(
    file: Annotated[
        Path | None, typer.Argument(help="Default: standard output.", show_default=False)
    ] = None,
    output: Annotated[Path | None, option("--output", "FILE", "The same as FILE.")] = None,
    source: Annotated[str | None, option("--from", "NAME", "Copy this bundled problem.")] = None,
) -> None:
    """A commented problem file to start from."""
    file = file or output
    if file is not None and os.path.lexists(file):
        raise InputError(f"{file}: the file exists. Choose another name.")
    from bioecon.model.portable import copy_of

    template = Path(__file__).with_name("template.toml")
    deliver(
        copy_of(source) if source else template.read_text(encoding="utf-8"), file, for_people=False
    )
