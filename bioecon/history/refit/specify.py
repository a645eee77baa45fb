"""What a refit estimates and holds fixed. Names and default priors are those of `assess`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bioecon.errors import InputError, unknown
from bioecon.history.bayes.statespace import (
    ADDED,
    PROCESS,
    UNSTATED,
    chosen_prior,
    survey_keys,
    with_process_sd,
)
from bioecon.history.priors import Prior, Stated, default_prior, weak
from bioecon.history.refit.kalman import Filter, Series
from bioecon.history.refit.mode import Refit
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD, process_errors


def specify(
    model: Model,
    names: Sequence[str],
    stated: Stated,
    controls: Sequence[str],
    surveys: Sequence[Series],
    catches: np.ndarray,
) -> Refit:
    """`names` are the parameters to estimate. Past `catches` suggest a prior for the stock's size.

    A survey gets an added error if its `sigma` is set, whatever to.
    """
    model = with_process_sd(model)
    model.need_free(names, "estimated")
    defaults = {name: default_prior(model, catches, name, []) for name in names}
    defaults[PROCESS_SD.name] = weak(*PROCESS)
    known = [*model.parameters, "q", "sigma"]
    named = []
    for survey in surveys:
        q, sigma = survey_keys(model, survey.name, len(surveys))
        known += [q, sigma]
        if survey.sigma is not None:
            defaults[sigma] = weak(*(ADDED if survey.stated_sd.any() else UNSTATED))
            survey = replace(survey, sigma=sigma)
        catchability = chosen_prior(model, q, Prior(None), stated)
        if catchability != Prior(None, within=(0, np.inf)):
            survey = replace(survey, log_q=_in_logs(q, catchability))
        named.append(survey)
    for name in stated.keys() - {*known}:
        raise InputError(f"a prior: {unknown('name', name, dict.fromkeys(known))}")

    chosen = {name: chosen_prior(model, name, one, stated) for name, one in defaults.items()}
    fixed = {name: one for name, one in (stated | chosen).items() if not isinstance(one, Prior)}
    model = model.with_parameters({n: v for n, v in fixed.items() if n in model.parameters})
    if fixed.get(PROCESS_SD.name, 0) < 0:
        raise InputError("process_sd cannot be negative.")
    errors = process_errors(model)
    if fixed.get(PROCESS_SD.name) == 0:
        errors = {name: sd.xreplace({PROCESS_SD: 0}) for name, sd in errors.items()}
        errors = {name: sd for name, sd in errors.items() if sd != 0}
    priors = {name: one for name, one in chosen.items() if isinstance(one, Prior)}
    if not any(sd.has(PROCESS_SD) for sd in errors.values()):
        priors.pop(PROCESS_SD.name, None)
    if not priors:
        raise InputError("every quantity is fixed, so there is nothing to estimate.")
    for survey in named:
        if survey.sigma and fixed.get(survey.sigma, 1) <= 0 and not survey.stated_sd.all():
            raise InputError(
                f"{survey.sigma} is the whole error of {survey.name}. Give one above 0."
            )
    sigmas = {survey.sigma for survey in named}
    return Refit(
        Filter(model, controls, named, errors),
        priors,
        {name: value for name, value in fixed.items() if name in sigmas},
        has_fixed_errors=not errors and sigmas.isdisjoint(priors),
    )


def _in_logs(name: str, prior: Prior | float) -> tuple[float, float]:
    """The mean and variance of a lognormal with the prior's middle and spread."""
    if isinstance(prior, Prior):
        low, middle, high = np.log(prior.quantiles(np.array([0.158655, 0.5, 0.841345])))
        return middle, ((high - low) / 2) ** 2
    if prior <= 0:
        raise InputError(f"{name} cannot be {prior:g}. Give a number above 0.")
    return np.log(prior), 0.0
