"""A problem's recorded surveys and catches by year, and how each saved draw explains them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.dynamics.replay import Replay
from bioecon.errors import located, quote
from bioecon.history.bayes.statespace import CV, is_on_a_size, stated_error, survey_keys
from bioecon.history.likelihood import Likelihood, check_years
from bioecon.history.priors import read_priors
from bioecon.history.refit.kalman import Data, Series
from bioecon.history.refit.specify import specify
from bioecon.model.expression import parse
from bioecon.model.model import Model
from bioecon.model.records import TOTAL
from bioecon.model.shocks import PROCESS_SD
from bioecon.model.surveys import Survey


@dataclass(frozen=True)
class Recorded:
    """A survey's values from the start to the first projected year, and its calibration."""

    series: Series
    logs: np.ndarray  # [year], NaN where there is no value
    q: np.ndarray  # [saved draw], the catchability
    sigma: np.ndarray  # [saved draw], the error that is added to the stated one


def recorded_catches(model: Model) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return each past year's harvest, and each control's mean over the year's steps.

    What the record does not give is worked out with the stated parameters.
    """
    equations = model.equations
    recorded = model.recorded_controls()
    steps = equations.time.steps
    if not recorded:
        return np.empty(0), {name: np.empty(0) for name in equations.control_names}
    has_every_control = recorded.keys() == set(equations.control_names)
    if has_every_control and not equations.by_effort:
        inputs = model.from_start().inputs(model.elapsed, length=1) | recorded
        controls = {name: total / steps for name, total in recorded.items()}
        return evaluate(equations.harvest, model.values().plus(inputs)), controls
    flows = [equations.harvest, *(control.symbol for control in equations.controls)]
    harvest, *totals = Replay(model).run(recorded=flows).records[:, : model.elapsed, 0]
    if has_every_control:
        return harvest, recorded
    controls = {name: total / steps for name, total in zip(equations.control_names, totals)}
    return recorded[TOTAL], controls


def recorded_surveys(model: Model) -> list[Recorded]:
    """Return the surveys of the recorded years, each with its q and sigma for every saved draw.

    Those are as the fit left them, whatever parameters have been set since.
    """
    if not model.recorded_controls() or not model.surveys:
        return []
    saved = model.spec.estimates
    model = model.as_fitted()
    series, logs = zip(*(_by_year(model, survey) for survey in model.surveys))
    if saved and all(survey.name in saved.surveys for survey in series):
        entries = [saved.surveys[survey.name] for survey in series]
        calibrations = [(np.array(entry.q), np.array(entry.sigma)) for entry in entries]
    elif saved and saved.method == "assess":
        calibrations = _calibrate_by_filter(model, list(series), np.array(logs))
    else:
        calibrations = _calibrate_by_replay(model)
    return [
        Recorded(survey, survey_logs, q, sigma)
        for survey, survey_logs, (q, sigma) in zip(series, logs, calibrations)
    ]


def _by_year(model: Model, survey: Survey) -> tuple[Series, np.ndarray]:
    """Return a survey as the filter takes it, and its log in each year.

    Several logs in one year are averaged, which divides their sd by the root of their number. A
    year with no value takes the timing and sd of the last that had one, or else of the first.
    """
    seen = survey.observations
    with located(f"{model.name}: survey {quote(seen.name)}"):
        check_years(Replay(model), survey)
        sd = evaluate(stated_error(model, survey), model.values().plus({CV.name: seen.cv}))
        if seen.absolute:
            log_q = (0.0, 0.0)
        elif survey.q_prior is not None:
            median, spread = (model.constant(parse(t, model.scope())) for _, t in survey.q_prior)
            log_q = (np.log(median), spread**2)
        else:
            log_q = None
    table = pd.DataFrame({"log": np.log(seen.values), "sd": sd, "timing": seen.timing})
    groups = table.groupby(seen.years)
    yearly = groups.mean().assign(sd=groups["sd"].mean() / np.sqrt(groups.size()))
    yearly = yearly.reindex(np.arange(model.start, model.first_year + 1))
    filled = yearly.ffill().bfill()
    series = Series(seen.name, filled["timing"].to_numpy(), filled["sd"].to_numpy(), log_q=log_q)
    return series, yearly["log"].to_numpy()


def _drawn_parameters(model: Model) -> dict[str, np.ndarray]:
    """Return the saved draws of each parameter that has any."""
    if model.draws is None:
        return {}
    return {name: model.draws[name].to_numpy() for name in model.draws if name in model.parameters}


def _calibrate_by_replay(model: Model) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each survey's q and sigma by draw, for a fit without process error.

    A draw's parameters then give its whole history, and so the q and sigma that fit it best. A
    survey whose error is stated has a sigma of 0.
    """
    likelihood = Likelihood(Replay(model))
    score = likelihood(_drawn_parameters(model))
    calibrations = []
    for rows, log_q in zip(likelihood.rows, score.log_q):
        is_estimated = np.isnan(likelihood.errors[rows][0])
        sigma = score.errors[rows][0] * is_estimated
        calibrations.append((_fill_with_median(np.exp(log_q)), _fill_with_median(sigma)))
    return calibrations


def _calibrate_by_filter(
    model: Model, series: list[Series], logs: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each survey's q and sigma by draw, for an assessment that was saved without them.

    Sigma is the mode of a refit. Log q is the filter's mean, given the draw's parameters and its
    final stock.
    """
    start = model.from_start()
    batch = _drawn_parameters(model)
    names = [name for name in batch if name != PROCESS_SD.name]
    stated = {n: p for n, p in read_priors(start, None).items() if not is_on_a_size(start, n)}
    catches = model.recorded_controls()
    with_sigmas = [replace(survey, sigma="") for survey in series]
    harvests, _ = recorded_catches(model)
    refit = specify(start, names, stated, list(catches), with_sigmas, harvests)
    padded = np.pad(list(catches.values()), ((0, 0), (0, 1)))  # the last year has no catch
    data = Data(logs[:, :, None], padded[:, :, None])
    mode = refit.decode(refit.fit(data).points) | refit.constants
    sigmas = [mode[survey_keys(start, survey.name, len(series))[1]] for survey in series]

    finals = pd.DataFrame(model.given, index=[0]) if model.draws is None else model.draws
    same_data = np.zeros(len(finals), dtype=int)
    filtered = refit.filter.run(mode | batch, refit.filter.inputs(data), same_data)
    with np.errstate(all="ignore"):
        # Log q is regressed on the gap between the draw's last log abundance and the filter's.
        gap = np.log(model.abundance_at(finals) / model.abundance_at(filtered.states))
        slopes = np.nan_to_num(filtered.covariance / filtered.variance)
        log_qs = filtered.log_q + slopes * np.asarray(gap)
    return [
        (_fill_with_median(np.exp(log_q)), sigma + np.zeros(len(log_q)))
        for log_q, sigma in zip(log_qs, sigmas)
    ]


def _fill_with_median(values: np.ndarray) -> np.ndarray:
    """Replace what is not finite, as in a draw whose stock was wiped out, by the others' median."""
    is_finite = np.isfinite(values)
    median = np.median(values[is_finite]) if is_finite.any() else np.nan
    return np.where(is_finite, values, median)
