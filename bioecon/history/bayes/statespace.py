"""The state-space model of an assessment: what it estimates, and from which observations.

From the first year on, each state x has a lognormal process error, and each survey index I a
lognormal observation error:

    log x[t] ~ N(log max(the model's own x[t], floor), process_sd^2),
    log I[i, t] ~ N(log(q[i] abundance[t + timing]), stated[i, t]^2 + sigma[i]^2).
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from bioecon import limits
from bioecon.dynamics.replay import Replay
from bioecon.errors import InputError, located, quote, unknown
from bioecon.history.likelihood import check_years, read_formula
from bioecon.history.priors import STOCK_SIZE, Prior, Stated, default_prior, is_stock_size, weak
from bioecon.history.search import stock_per_unit
from bioecon.history.timing import timing_in
from bioecon.model.distributions import Distribution
from bioecon.model.expression import parse
from bioecon.model.model import Model, ProblemFile
from bioecon.model.shocks import PROCESS_SD, process_errors
from bioecon.model.surveys import Survey
from bioecon.model.variables import internal

log = logging.getLogger("bioecon")

CV = internal("cv")  # the coefficient of variation that a survey's file gives for each value
# The median, and the sd of the log, of each error's default prior.
PROCESS_PRIOR = (0.1, 1.0)
WHOLE_SIGMA_PRIOR = (0.15, 0.8)  # for a survey that states no error
ADDED_SIGMA_PRIOR = (0.05, 1.0)  # for one that does


class Index(NamedTuple):
    """A survey with at most one value a year. One with more is several of these."""

    survey: str
    q: str | None  # the name of its catchability; an absolute count has none
    sigma: str  # the name of the error that is added to the stated one
    stated: sp.Expr  # the stated sd of its log, in CV and the parameters
    logs: np.ndarray  # [year], NaN where there is no value
    cv: np.ndarray  # [year], 1 where there is none
    timing: np.ndarray  # [year], the part of the year that had passed


class Size(NamedTuple):
    """The stock at the start of a year, on which there is a prior."""

    year: int
    is_relative: bool  # to the unfished stock


@dataclass(frozen=True)
class StateSpace:
    """A model with its priors, its process errors and its surveys, ready to be assessed."""

    model: Model  # with `process_sd` among its parameters
    priors: Mapping[str, Prior]  # of all that is estimated
    constants: Mapping[str, float]  # catchabilities and errors that are fixed
    errors: Mapping[str, sp.Expr]  # the process sd of each state that has one
    indices: Sequence[Index]
    penalty: sp.Expr  # is taken from the log density in each year
    sizes: Mapping[str, Size]  # by the name of each one's prior

    @property
    def parameters(self) -> list[str]:
        """The names of the model's own parameters that are estimated."""
        return [name for name in self.priors if name in self.model.parameters]

    @property
    def has_one_state(self) -> bool:
        """Whether the model has a single state and no lags."""
        equations = self.model.equations
        return len(equations.states) == 1 and not equations.lags

    @property
    def is_timed(self) -> bool:
        """Whether any survey was taken after the start of its year."""
        return any(index.timing.any() for index in self.indices)

    def through(self, year: int) -> "StateSpace":
        """Return the same model without the observations after `year`."""
        is_late = Replay(self.model).years > year
        indices = [
            index._replace(logs=np.where(is_late, np.nan, index.logs)) for index in self.indices
        ]
        return replace(self, indices=indices)


def state_space(model: Model, names: Sequence[str], stated: Stated) -> StateSpace:
    """Return the state-space model that estimates the parameters `names`, with the `stated` priors.

    It also estimates the surveys' catchabilities and errors, the process error, and any stock size
    that has a prior. A stated number fixes a quantity, and one with no prior gets a default.
    """
    fixed = {name: value for name, value in stated.items() if not isinstance(value, Prior)}
    model = with_process_sd(model.reaching_surveys().from_start())
    model = model.with_parameters({n: v for n, v in fixed.items() if n in model.parameters})
    replay = Replay(model)
    indices, survey_priors = _indices(replay)
    sizes = {name: _size(replay, name) for name in stated if is_on_a_size(model, name)}
    examples = ["final", "final_over_unfished", f"stock_{replay.years[0]}"]
    known = [*model.parameters, *survey_priors, "q", "sigma", *sizes, *examples]
    if unknown_names := sorted(stated.keys() - set(known)):
        raise InputError(f"{model.name}: a prior: {unknown('name', unknown_names[0], known)}")
    errors = remaining_errors(model, fixed)
    hidden_states = len(errors) * len(replay.years)
    limits.count("the number of hidden states", hidden_states, limits.HIDDEN_STATES, least=0)
    model.need_free(names, "estimated")

    peak_counts = [np.exp(np.nanmax(index.logs)) for index in indices if index.q is None]
    defaults = {
        name: default_prior(replay.model, replay.recorded_catch(), name, peak_counts)
        for name in names
    }
    defaults |= survey_priors
    if any(sd.has(PROCESS_SD) for sd in errors.values()):
        defaults[PROCESS_SD.name] = weak(*PROCESS_PRIOR)
    chosen = {
        name: chosen_prior(model, name, default, stated) for name, default in defaults.items()
    }
    for name in sorted(sizes, reverse=True):
        chosen[name] = chosen_prior(model, name, weak(1, 1), stated)  # the default is never used

    with located(f"{model.name}: assess.penalty"):
        penalty = parse(model.spec.assess.penalty or 0, model.scope())
        model.equations.names.restrict(penalty, model.equations.names.observed)
    space = StateSpace(
        model=model,
        priors={name: prior for name, prior in chosen.items() if isinstance(prior, Prior)},
        constants={name: value for name, value in chosen.items() if not isinstance(value, Prior)},
        errors=errors,
        indices=indices,
        penalty=penalty,
        sizes=sizes,
    )
    _check(space)
    _note_unused_priors(space, stated)
    return space


def remaining_errors(model: Model, fixed: Mapping[str, float]) -> dict[str, sp.Expr]:
    """Return each state's process sd, without those that vanish if `process_sd` is fixed at 0."""
    if fixed.get(PROCESS_SD.name, 0) < 0:
        raise InputError("process_sd cannot be negative.")
    errors = process_errors(model)
    if fixed.get(PROCESS_SD.name) != 0:
        return errors
    errors = {name: sd.xreplace({PROCESS_SD: 0}) for name, sd in errors.items()}
    return {name: sd for name, sd in errors.items() if sd != 0}


def is_on_a_size(model: Model, name: str) -> bool:
    """Return whether the prior of that name is on the stock in some year, like `stock_1990`."""
    return is_stock_size(name) and name not in model.parameters


def _size(replay: Replay, name: str) -> Size:
    """Return the stock size that a name like `final` means, or raise if its year is not covered."""
    parts = STOCK_SIZE.fullmatch(name)
    assert parts is not None
    year = int(parts["year"] or replay.years[-1])
    with located(replay.model.name):
        replay.position(year, f"the year of the prior on {name}")
    return Size(year, bool(parts["relative"]))


def with_process_sd(model: Model) -> Model:
    """Return the model with a parameter `process_sd`: its own, or the default prior's median."""
    if PROCESS_SD.name in model.parameters:
        return model
    added = {PROCESS_SD.name: PROCESS_PRIOR[0]}
    spec = model.spec.model_copy(update={"parameters": model.spec.parameters | added})
    return replace(
        model, file=ProblemFile(spec, model.name), parameters={**model.parameters, **added}
    )


def chosen_prior(model: Model, name: str, default: Prior, stated: Stated) -> Prior | float:
    """Return the stated prior or fixed value of a quantity, or else its `default` prior.

    One that is stated for `q` or `sigma` serves each survey that has none of its own. The prior of
    a quantity that must be positive is cut off at zero.
    """
    is_parameter = name in model.parameters
    family = name.partition("_")[0]
    prior: Prior | float
    if name in stated:
        prior = stated[name]
    elif family in stated and not is_parameter and family not in model.parameters:
        prior = stated[family]
    else:
        prior = default
    is_positive = not is_parameter or name == PROCESS_SD.name or stock_per_unit(model, name)
    if isinstance(prior, Prior) and is_positive:
        low, high = prior.within
        prior = replace(prior, within=(max(low, 0), high))
        if not prior.support[1] > 0:
            raise InputError(
                f"{model.name}: {name} must be positive, but its prior is not. Change it."
            )
    return prior


def survey_keys(model: Model, survey: str, count: int) -> tuple[str, str]:
    """Return the names of a survey's catchability and added error, among `count` surveys.

    A name that one of the model's parameters has taken gains an underscore.
    """
    suffix = f"_{survey}" if count > 1 else ""
    names = (f"q{suffix}", f"sigma{suffix}")
    q, sigma = (f"{name}_" if name in model.parameters else name for name in names)
    return q, sigma


def stated_error(model: Model, survey: Survey) -> sp.Expr:
    """Return the sd of a survey's log that its file gives, in CV and the parameters, or else 0."""
    has_cv = survey.observations.cv is not None
    if survey.sd is not None:
        return read_formula(model, survey.sd, has_cv, CV)
    return sp.sqrt(sp.log(1 + CV**2)) if has_cv else sp.S.Zero


def _indices(replay: Replay) -> tuple[list[Index], dict[str, Prior]]:
    """Return the surveys as indices, and the default priors of their catchabilities and errors.

    A survey's first value in each year goes in one index, any second value in the next, and so on.
    """
    model = replay.model
    indices = []
    priors = {}
    for survey in model.surveys:
        seen = survey.observations
        q, sigma = survey_keys(model, seen.name, len(model.surveys))
        with located(f"{model.name}: survey {quote(seen.name)}"):
            check_years(replay, survey)
            stated = stated_error(model, survey)
            if not seen.absolute:
                priors[q] = _catchability(model, survey)
        median, sd = WHOLE_SIGMA_PRIOR if stated == 0 else ADDED_SIGMA_PRIOR
        priors[sigma] = weak(median, sd)
        ranks_in_year = pd.Series(seen.years).groupby(seen.years).cumcount().to_numpy()
        positions = (seen.years - replay.years[0]).astype(int)
        timing = timing_in(replay, seen)
        for rank in range(ranks_in_year.max() + 1):
            has_rank = ranks_in_year == rank
            index = Index(
                seen.name,
                None if seen.absolute else q,
                sigma,
                stated,
                logs=np.full(len(replay.years), np.nan),
                cv=np.ones(len(replay.years)),
                timing=np.zeros(len(replay.years)),
            )
            years = positions[has_rank]
            index.logs[years] = np.log(seen.values[has_rank])
            if seen.cv is not None:
                index.cv[years] = seen.cv[has_rank]
            index.timing[years] = timing[has_rank]
            indices.append(index)
    return indices, priors


def _catchability(model: Model, survey: Survey) -> Prior:
    """Return the lognormal prior that the survey states for its q, or else one flat in log q."""
    if survey.q_prior is None:
        return Prior(None, is_default=True)
    arguments = (model.constant(parse(text, model.scope())) for _, text in survey.q_prior)
    return Prior(Distribution("lognormal", tuple(arguments)))


def _check(space: StateSpace) -> None:
    """Raise InputError if there are no data, nothing to estimate, or an impossible fixed value."""
    model = space.model
    name = space.model.name
    for size, (_, is_relative) in space.sizes.items():
        if size not in space.priors:
            raise InputError(
                f"{name}: {size} cannot be fixed. Give a distribution, or use `reconstruct`."
            )
        if is_relative and model.equations.reference is None:
            raise InputError(
                f'{name}: a prior on {size} needs the unfished size, like reference = "K".'
            )
    if not (space.indices or space.sizes):
        raise InputError(
            f"{name}: there are no surveys. Give a file with `with_surveys()`, or a prior on the "
            'last stock, like `priors={"final_over_unfished": "beta(4, 6)"}`.'
        )
    for index in space.indices:
        if index.stated == 0 and space.constants.get(index.sigma) == 0:
            raise InputError(
                f"{name}: {quote(index.survey)} states no error, so {index.sigma} cannot be 0."
            )
    for key, value in space.constants.items():
        is_impossible = value <= 0 if key.startswith("q") else value < 0
        if is_impossible and key not in model.parameters:
            raise InputError(f"{name}: {key} cannot be {value:g}. Give a number above 0.")
    if not space.priors:
        raise InputError(f"{name}: every quantity is fixed, so there is nothing to estimate.")


def _note_unused_priors(space: StateSpace, stated: Stated) -> None:
    """Log each stated prior that applies to nothing, like one on q when all counts are absolute."""
    model = space.model
    used = {*space.priors, *space.constants}
    used |= {key.partition("_")[0] for key in used if key not in model.parameters}
    for key in sorted(stated.keys() - used):
        if isinstance(stated[key], Prior) or key not in model.parameters:
            log.info("The prior on %s is not used, as there is no such quantity here.", key)
