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
    """A survey in each year from the start to the first that is projected."""

    series: Series
    logs: np.ndarray  # NaN where there is no value
    q: np.ndarray  # for each saved draw
    sigma: np.ndarray  # likewise: the error that is added to the stated one


def recorded_catches(model: Model) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each past year's harvest, and each control's mean over the year's steps.

    What the record does not give is worked out with the stated parameters.
    """
    equations = model.equations
    recorded = model.recorded_controls()
    steps = equations.time.steps
    if not recorded:
        return np.empty(0), {name: np.empty(0) for name in equations.control_names}
    if recorded.keys() == {*equations.control_names} and not equations.by_effort:
        known = model.from_start().inputs(model.elapsed, length=1) | recorded
        controls = {name: total / steps for name, total in recorded.items()}
        return evaluate(equations.harvest, model.values().plus(known)), controls
    flows = [equations.harvest, *(control.symbol for control in equations.controls)]
    harvest, *totals = Replay(model).run(recorded=flows).records[:, : model.elapsed, 0]
    if recorded.keys() == {*equations.control_names}:
        return harvest, recorded
    controls = {name: total / steps for name, total in zip(equations.control_names, totals)}
    return recorded[TOTAL], controls


def recorded_surveys(model: Model) -> list[Recorded]:
    """They are as the fit left them, whatever has been set since."""
    if not model.recorded_controls() or not model.surveys:
        return []
    saved = model.spec.estimates
    model = model.as_fitted()
    series, logs = zip(*(_by_year(model, survey) for survey in model.surveys))
    if saved and all(one.name in saved.surveys for one in series):
        kept = [saved.surveys[one.name] for one in series]
        calibrations = [(np.array(one.q), np.array(one.sigma)) for one in kept]
    elif saved and saved.method == "assess":
        calibrations = _by_the_filter(model, [*series], np.array(logs))
    else:
        calibrations = _by_replay(model)
    return [Recorded(*pair, *found) for pair, found in zip(zip(series, logs), calibrations)]


def _by_year(model: Model, survey: Survey) -> tuple[Series, np.ndarray]:
    """Several values in one year are averaged."""
    seen = survey.observations
    with located(f"{model.name}: survey {quote(seen.name)}"):
        check_years(Replay(model), survey)
        sd = evaluate(stated_error(model, survey), model.values().plus({CV.name: seen.cv}))
        log_q = (0.0, 0.0) if seen.absolute else None
        if survey.q_prior is not None and not seen.absolute:
            median, spread = (model.constant(parse(t, model.scope())) for _, t in survey.q_prior)
            log_q = (np.log(median), spread**2)
    table = pd.DataFrame({"log": np.log(seen.values), "sd": sd, "timing": seen.timing})
    groups = table.groupby(seen.years)
    yearly = groups.mean().assign(sd=groups["sd"].mean() / np.sqrt(groups.size()))
    yearly = yearly.reindex(np.arange(model.start, model.first_year + 1))
    filled = yearly.ffill().bfill()
    series = Series(seen.name, filled["timing"].to_numpy(), filled["sd"].to_numpy(), log_q=log_q)
    return series, yearly["log"].to_numpy()


def _drawn_parameters(model: Model) -> dict[str, np.ndarray]:
    draws = pd.DataFrame() if model.draws is None else model.draws
    return {name: draws[name].to_numpy() for name in draws if name in model.parameters}


def _by_replay(model: Model) -> list[tuple[np.ndarray, np.ndarray]]:
    """Without process error, a draw's parameters give its whole history, and so q and sigma."""
    likelihood = Likelihood(Replay(model))
    score = likelihood(_drawn_parameters(model))
    found = []
    for rows, log_q in zip(likelihood.rows, score.log_q):
        is_estimated = np.isnan(likelihood.errors[rows][0])
        found.append((_filled(np.exp(log_q)), _filled(score.errors[rows][0] * is_estimated)))
    return found


def _by_the_filter(
    model: Model, series: list[Series], logs: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For an assessment saved without them: sigma's mode, and q's mean given each final stock."""
    start = model.from_start()
    batch = _drawn_parameters(model)
    names = [name for name in batch if name != PROCESS_SD.name]
    stated = {n: p for n, p in read_priors(start, None).items() if not is_on_a_size(start, n)}
    catches = model.recorded_controls()
    surveys = [replace(one, sigma="") for one in series]
    refit = specify(start, names, stated, [*catches], surveys, recorded_catches(model)[0])
    data = Data(logs[:, :, None], np.pad([*catches.values()], ((0, 0), (0, 1)))[:, :, None])
    mode = refit.decode(refit.fit(data).points) | refit.constants
    sigmas = [mode[survey_keys(start, one.name, len(series))[1]] for one in series]

    finals = pd.DataFrame(model.given, index=[0]) if model.draws is None else model.draws
    everyone = np.zeros(len(finals), dtype=int)
    found = refit.filter.run(mode | batch, refit.filter.inputs(data), everyone)
    with np.errstate(all="ignore"):
        gap = np.log(model.abundance_at(finals) / model.abundance_at(found.states))
        log_q = found.log_q + np.nan_to_num(found.covariance / found.variance) * np.asarray(gap)
    return [(_filled(np.exp(row)), sigma + np.zeros(len(row))) for row, sigma in zip(log_q, sigmas)]


def _filled(values: np.ndarray) -> np.ndarray:
    """A draw whose stock was wiped out takes the others' median."""
    is_sound = np.isfinite(values)
    return np.where(is_sound, values, np.median(values[is_sound]) if is_sound.any() else np.nan)
