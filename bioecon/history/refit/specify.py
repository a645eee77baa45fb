"""What a refit estimates and holds fixed. Names and default priors are those of `assess`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bioecon.errors import InputError, unknown
from bioecon.history.bayes.statespace import (
    ADDED_SIGMA_PRIOR,
    PROCESS_PRIOR,
    WHOLE_SIGMA_PRIOR,
    chosen_prior,
    remaining_errors,
    survey_keys,
    with_process_sd,
)
from bioecon.history.priors import Prior, Stated, default_prior, weak
from bioecon.history.refit.kalman import Filter, Series
from bioecon.history.refit.mode import Refit
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD

ONE_SD = (0.158655, 0.5, 0.841345)  # the normal's shares below -1, 0 and 1
NO_PRIOR = Prior(None, within=(0, np.inf))  # what `chosen_prior` gives a q for which none is stated


def specify(
    model: Model,
    names: Sequence[str],
    stated: Stated,
    controls: Sequence[str],
    surveys: Sequence[Series],
    catches: np.ndarray,
) -> Refit:
    """Return the refit that estimates the parameters `names`, with the `stated` priors.

    `controls` name the rows of its catches, and past `catches` suggest a default prior for the
    stock's size. A survey gets an added error unless its `sigma` is None, and that is then named.
    """
    model = with_process_sd(model)
    model.need_free(names, "estimated")
    defaults = {name: default_prior(model, catches, name, []) for name in names}
    defaults[PROCESS_SD.name] = weak(*PROCESS_PRIOR)
    known = [*model.parameters, "q", "sigma"]
    specified = []
    for survey in surveys:
        q, sigma = survey_keys(model, survey.name, len(surveys))
        known += [q, sigma]
        if survey.sigma is not None:
            median, sd = ADDED_SIGMA_PRIOR if survey.stated_sd.any() else WHOLE_SIGMA_PRIOR
            defaults[sigma] = weak(median, sd)
            survey = replace(survey, sigma=sigma)
        catchability = chosen_prior(model, q, Prior(None), stated)
        if catchability != NO_PRIOR:
            survey = replace(survey, log_q=_log_moments(q, catchability))
        specified.append(survey)
    if unknown_names := sorted(stated.keys() - set(known)):
        raise InputError(f"a prior: {unknown('name', unknown_names[0], dict.fromkeys(known))}")

    chosen = {name: chosen_prior(model, name, prior, stated) for name, prior in defaults.items()}
    fixed = {name: v for name, v in (stated | chosen).items() if not isinstance(v, Prior)}
    model = model.with_parameters({n: v for n, v in fixed.items() if n in model.parameters})
    errors = remaining_errors(model, fixed)
    priors = {name: prior for name, prior in chosen.items() if isinstance(prior, Prior)}
    if not any(sd.has(PROCESS_SD) for sd in errors.values()):
        priors.pop(PROCESS_SD.name, None)
    if not priors:
        raise InputError("every quantity is fixed, so there is nothing to estimate.")
    for survey in specified:
        if survey.sigma in fixed and fixed[survey.sigma] <= 0 and not survey.stated_sd.all():
            raise InputError(
                f"{survey.sigma} is the whole error of {survey.name}. Give one above 0."
            )
    sigmas = {survey.sigma for survey in specified}
    return Refit(
        Filter(model, controls, specified, errors),
        priors,
        constants={name: value for name, value in fixed.items() if name in sigmas},
        has_fixed_errors=not errors and sigmas.isdisjoint(priors),
    )


def _log_moments(name: str, prior: Prior | float) -> tuple[float, float]:
    """Return the log's mean and variance, for a lognormal with the prior's median and spread.

    A fixed value has no variance, and must be positive.
    """
    if isinstance(prior, Prior):
        low, middle, high = np.log(prior.quantiles(np.array(ONE_SD)))
        return middle, ((high - low) / 2) ** 2
    if prior <= 0:
        raise InputError(f"{name} cannot be {prior:g}. Give a number above 0.")
    return np.log(prior), 0.0
