"""The reading of a scenario's `assessment` into a refit, and the optimal policy that may follow it.

This is done once, before any run. `assessed.py` then uses both at each decision.
"""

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
from bioecon.policy.plans import LASTING_YEARS
from bioecon.policy.procedures.monitoring import MonitoredSurvey, Monitoring

DEPLETIONS = np.array([0.05, 1.1])  # shares of the unfished size that an optimal policy must span


@dataclass(frozen=True)
class Specification:
    """A procedure's assessment, ready to be fitted to data."""

    refit: Refit
    controls: Sequence[str]  # of the assessment's model, or their total: what the catches are of
    unused_priors: Sequence[str]  # those on a stock size, which a refit leaves out


def read_assessment(
    section: schema.Refit, monitoring: Monitoring, past_catches: np.ndarray
) -> Specification:
    """Return the refit that a scenario's `assessment` describes.

    By default it is of the problem's own model, as it was fitted, with the errors that it had.
    `past_catches` are those before management begins, without noise.
    """
    problem = monitoring.model
    if not monitoring.surveys:
        raise InputError("there are no surveys to fit. Add a [monitoring.surveys.NAME] table.")
    model = problem if section.model is None else load_model(section.model)
    model.need_control()
    priors = _priors(model, section, is_problems_own=section.model is None)
    unused = [name for name in priors if is_on_a_size(model, name)]
    priors = {name: prior for name, prior in priors.items() if name not in unused}
    candidates = {*defaults.ESTIMATED_PARAMETERS, *priors} & set(model.parameters)
    if not (section.estimate or model.spec.fit.estimate or candidates):
        raise InputError("say which parameters to refit, with an `estimate` list or with `priors`.")
    estimated = names_to_estimate(model, section.estimate, priors)
    model.need_free(estimated, "estimated")

    model = _model_to_refit(model, estimated, monitoring.first_year)
    equations = model.equations
    is_by_control = has_the_same_controls(model, problem) and not equations.by_effort
    controls = equations.control_names if is_by_control else [catch_key(equations)]
    surveys = [
        _series_to_fit(model, survey, monitoring, priors) for survey in monitoring.surveys.values()
    ]
    refit = specify(model, estimated, priors, controls, surveys, past_catches)
    return Specification(refit, controls, unused)


def _model_to_refit(model: Model, estimated: Sequence[str], first_year: int) -> Model:
    """Return the model as it starts in `first_year`, with no history or saved estimates.

    The values of the `estimated` parameters suggest the default priors. So any that no saved fit
    gave go back to the file's values: what was set since is the truth, which no manager knows.
    """
    spec = model.spec.model_copy(
        update={"start": str(first_year), "history": None, "estimates": None}
    )
    fitted = model.spec.estimates.draws if model.spec.estimates else {}
    file_values = {name: spec.parameters[name] for name in estimated if name not in fitted}
    return Model(ProblemFile(spec, model.name), {**model.parameters, **file_values}, model.discount)


def has_the_same_controls(model: Model, other: Model) -> bool:
    """Return whether a value of a control means the same in both models."""
    first = model.equations
    second = other.equations
    return (
        first.by_effort == second.by_effort
        and first.time.steps == second.time.steps
        and first.control_names == second.control_names
    )


def _priors(model: Model, section: schema.Refit, is_problems_own: bool) -> Stated:
    """Return the priors in the model's file, with the scenario's own in place of any of them.

    A saved fit's errors are fixed at its estimates, unless the scenario has priors on them.
    """
    priors = read_priors(replace(model, fixed=frozenset()), None)
    if is_problems_own and model.spec.estimates:
        survey_errors = [
            name for name in priors if name.startswith("sigma") and name not in model.parameters
        ]
        priors = {name: prior for name, prior in priors.items() if name not in survey_errors}
        has_process_error = model.spec.estimates.method == "assess"
        priors[PROCESS_SD.name] = model.parameters[PROCESS_SD.name] if has_process_error else 0.0
    spec_without_priors = model.spec.model_copy(update={"priors": {}})
    without_priors = replace(model, file=ProblemFile(spec_without_priors, model.name))
    return priors | read_priors(without_priors, section.priors)


def _series_to_fit(
    model: Model, survey: MonitoredSurvey, monitoring: Monitoring, priors: Stated
) -> Series:
    """Return what the filter is told of a survey. With no prior on sigma, its error is known."""
    _, sigma = survey_keys(model, survey.name, len(monitoring.surveys))
    has_shared_prior = "sigma" in priors and "sigma" not in model.parameters
    if sigma in priors or has_shared_prior:
        return replace(survey.series, sigma=sigma)
    return replace(survey.series, stated_sd=survey.known_sd)


def optimal_policy(
    refit: Refit, monitoring: Monitoring, record: Data | None, constraints: Sequence[str]
) -> Feedback:
    """Solve Bellman's equation for the assessment's model, with the problem's economics.

    Its parameters are the estimates from the `record`, or with none the priors' medians. The
    horizon is infinite, unless the model depends on time or does not discount. It then ends
    `LASTING_YEARS` after the run does.
    """
    model = refit.filter.model
    if record is None:
        estimates = {name: prior.quantiles(np.array([0.5])) for name, prior in refit.priors.items()}
    else:
        estimates = refit.decode(refit.fit(record).points)
    parameters = {name: row[0] for name, row in estimates.items() if name in model.parameters}
    model = _with_economics(model.with_parameters(parameters), monitoring.model)
    model = replace(model, elapsed=monitoring.past)
    rate = model.rates(None)[0]
    needs_an_end = bool(model.equations.time_inputs()) or not rate
    horizon = model.time().periods(monitoring.years + LASTING_YEARS) if needs_an_end else None
    risk = Risk(model, {}, process_shocks(model), 0.0)
    stage = Stage(risk, rate, horizon, stated_constraints(model, constraints), yearly=True)
    initial_abundance = model.abundance_at(dict(zip(stage.names, stage.start)))
    spanned_states = np.outer(stage.start, DEPLETIONS * unfished(model) / initial_abundance)
    return solve(stage, spanned_states, controls_matter=False).feedback


def _with_economics(model: Model, problem: Model) -> Model:
    """Return `model` with the `problem`'s discount rate and, unless it has its own, its payoff.

    That payoff is rewritten in the model's abundance and harvest, with the problem's parameters as
    numbers. Raise InputError if it needs any other name but time, or if their steps differ.
    """
    model = replace(model, discount=problem.rates(None)[0])
    if model.equations.payoff is not None:
        return model
    source = problem.equations
    target = model.equations
    payoff = problem.need_payoff()
    constants = names_in(payoff) & source.names.constants
    numbers = {sp.Symbol(name): sp.Float(problem.values()[name], 17) for name in constants}
    payoff = payoff.xreplace(numbers)
    counterparts = {source.abundance: target.abundance, source.harvest: target.harvest}
    # With the abundance and the harvest hidden under the name t, only time should be left.
    remainder = payoff.xreplace(dict.fromkeys(counterparts, sp.Dummy("t")))
    missing = bases_in(remainder) - {"t", "year"}
    if missing or source.time != target.time:
        why = f"has no {listing(sorted(missing))}" if missing else "steps through time differently"
        with located(model.name):
            raise InputError(f"it {why}, so cannot use the problem's payoff. Give it its own.")
    return model.with_payoff(str(payoff.xreplace(counterparts)))
