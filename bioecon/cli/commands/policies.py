"""These commands find and compare harvest policies."""

from typing import Annotated, Any

from bioecon import defaults
from bioecon.cli import options as shared
from bioecon.cli.options import Problem, Result, Texts, option, pairs
from bioecon.cli.running import command
from bioecon.cli.steps import (
    catches,
    note_unused_catches,
    one_rate,
    payoff,
    shown,
    start,
    zones,
)
from bioecon.errors import InputError


@command(payoff, one_rate, catches, start, note_unused_catches, without=("jobs", "scheduler"))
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


@command(payoff, one_rate, catches, start, note_unused_catches, zones, shown)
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
    policies = {
        text: {"rule": shared.rule(text, problem.controls), **procedure} for text in rule or ()
    }
    return problem.scenarios(
        policies,
        vary=pairs(vary, "--vary"),
        only=only or (),
        horizon=horizon,
        replicates=replicates,
        seed=seed,
        collapse=collapse,
    )


@command(payoff, one_rate, catches, start, note_unused_catches, zones)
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


@command(catches, start, note_unused_catches)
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


@command(catches, start, note_unused_catches, without=("table",))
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
