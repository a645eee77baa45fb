"""From a scenario's `assessment` to its refit, and to the optimal policy that may follow it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon import defaults
from bioecon.dynamics.production import unfished
from bioecon.errors import InputError, listing, located
from bioecon.history.bayes.statespace import is_on_a_size, survey_keys
from bioecon.history.priors import Stated, names_to_estimate, read_priors
from bioecon.history.refit.kalman import Data, Series
from bioecon.history.refit.mode import Refit
from bioecon.history.refit.specify import specify
from bioecon.model import schema
from bioecon.model.loading import load_model
from bioecon.model.model import Model, ProblemFile
from bioecon.model.records import catch_key
from bioecon.model.shocks import PROCESS_SD, Risk, process_shocks
from bioecon.model.variables import bases_in, names_in
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.optimum.bellman.solver import solve
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.request import stated_constraints
from bioecon.policy.plans import LASTING
from bioecon.policy.procedures.monitoring import Monitored, Monitoring

DEPLETIONS = np.array([0.05, 1.1])  # of the unfished size: an optimal policy covers these


@dataclass(frozen=True)
class Specified:
    refit: Refit
    controls: Sequence[str]  # of the assessment's model, or their total: what the catches are of
    unused: Sequence[str]  # priors that a refit leaves out


def read_assessment(
    section: schema.Refit, monitoring: Monitoring, usual_catches: np.ndarray
) -> Specified:
    """By default it is the problem's own model, as it was fitted, with the errors that it had."""
    own = monitoring.model
    if not monitoring.surveys:
        raise InputError("there are no surveys to fit. Add a [monitoring.surveys.NAME] table.")
    model = own if section.model is None else load_model(section.model)
    model.need_control()
    stated = _priors(model, section, is_own=section.model is None)
    unused = [name for name in stated if is_on_a_size(model, name)]
    stated = {name: prior for name, prior in stated.items() if name not in unused}
    if not (
        section.estimate
        or model.spec.fit.estimate
        or {*defaults.ESTIMATED_PARAMETERS, *stated} & {*model.parameters}
    ):
        raise InputError("say which parameters to refit, with an `estimate` list or with `priors`.")
    names = names_to_estimate(model, section.estimate, stated)
    model.need_free(names, "estimated")

    # The file's values suggest the default priors. Any that were set since are the truth's.
    spec = model.spec.model_copy(
        update={"start": str(monitoring.first_year), "history": None, "estimates": None}
    )
    fitted = model.spec.estimates.draws if model.spec.estimates else {}
    own_values = {name: spec.parameters[name] for name in names if name not in fitted}
    parameters = {**model.parameters, **own_values}
    model = Model(ProblemFile(spec, model.name), parameters, model.discount)
    equations = model.equations
    is_by_control = has_the_same_controls(model, own) and not equations.by_effort
    controls = equations.control_names if is_by_control else [catch_key(equations)]
    surveys = [_as_assessed(model, one, monitoring, stated) for one in monitoring.surveys.values()]
    return Specified(
        specify(model, names, stated, controls, surveys, usual_catches), controls, unused
    )


def has_the_same_controls(model: Model, other: Model) -> bool:
    """Whether a value of a control means the same in both."""
    ours = model.equations
    theirs = other.equations
    is_alike = (ours.by_effort, ours.time.steps) == (theirs.by_effort, theirs.time.steps)
    return is_alike and ours.control_names == theirs.control_names


def _priors(model: Model, section: schema.Refit, is_own: bool) -> Stated:
    """A saved fit's errors are fixed at its estimates, unless the scenario has priors on them."""
    stated = read_priors(replace(model, fixed=frozenset()), None)
    if is_own and model.spec.estimates:
        errors = [n for n in stated if n.startswith("sigma") and n not in model.parameters]
        stated = {name: prior for name, prior in stated.items() if name not in errors}
        is_assessed = model.spec.estimates.method == "assess"
        stated[PROCESS_SD.name] = model.parameters[PROCESS_SD.name] if is_assessed else 0.0
    bare = replace(
        model, file=ProblemFile(model.spec.model_copy(update={"priors": {}}), model.name)
    )
    return stated | read_priors(bare, section.priors)


def _as_assessed(model: Model, survey: Monitored, monitoring: Monitoring, stated: Stated) -> Series:
    """With no prior on its sigma, a survey's whole error is taken to be known."""
    _, sigma = survey_keys(model, survey.name, len(monitoring.surveys))
    if sigma in stated or ("sigma" in stated and "sigma" not in model.parameters):
        return replace(survey.series, sigma=sigma)
    return replace(survey.series, stated_sd=survey.known_sd)


def optimal_policy(
    refit: Refit, monitoring: Monitoring, record: Data | None, constraints: Sequence[str]
) -> Feedback:
    """For the assessment's model, with the problem's economics and no end.

    Its parameters are the estimates from the `record`, or with none the priors' medians.
    """
    model = refit.filter.model
    if record is None:
        estimates = {name: prior.quantiles(np.array([0.5])) for name, prior in refit.priors.items()}
    else:
        estimates = refit.decode(refit.fit(record).points)
    model = model.with_parameters({n: v[0] for n, v in estimates.items() if n in model.parameters})
    model = replace(_with_economics(model, monitoring.model), elapsed=monitoring.past)
    has_end = bool(model.equations.clocks()) or not model.rates(None)[0]
    horizon = model.time().periods(monitoring.years + LASTING) if has_end else None
    risk = Risk(model, {}, process_shocks(model), 0.0)
    stage = Stage(
        risk, model.rates(None)[0], horizon, stated_constraints(model, constraints), yearly=True
    )
    first = model.abundance_at(dict(zip(stage.names, stage.start)))
    points = np.outer(stage.start, DEPLETIONS * unfished(model) / first)
    return solve(stage, points, controls_matter=False).feedback


def _with_economics(model: Model, problem: Model) -> Model:
    """With the `problem`'s discount rate and, unless it has its own, that problem's payoff."""
    model = replace(model, discount=problem.rates(None)[0])
    if model.equations.payoff is not None:
        return model
    ours = problem.equations
    theirs = model.equations
    payoff = problem.need_payoff()
    constants = names_in(payoff) & ours.names.constants
    payoff = payoff.xreplace({sp.Symbol(n): sp.Float(problem.values()[n], 17) for n in constants})
    twins = {ours.abundance: theirs.abundance, ours.harvest: theirs.harvest}
    stray = bases_in(payoff.xreplace(dict.fromkeys(twins, sp.Dummy("t")))) - {"t", "year"}
    if stray or ours.time != theirs.time:
        lacks = f"has no {listing(sorted(stray))}" if stray else "steps through time differently"
        with located(model.name):
            raise InputError(f"it {lacks}, so cannot use the problem's payoff. Give it its own.")
    return model.with_payoff(str(payoff.xreplace(twins)))
