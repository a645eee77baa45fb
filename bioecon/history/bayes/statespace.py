"""What an assessment estimates, and from which observations.

log x[t] ~ N(log max(the model's own x[t], floor), process_sd^2),    from the first year on
log I[i, t] ~ N(log(q[i] abundance[t + timing]), stated[i, t]^2 + sigma[i]^2)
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

CV = internal("cv")
# The median, and the sd of the log, of each error's default prior.
PROCESS = (0.1, 1.0)
UNSTATED = (0.15, 0.8)
ADDED = (0.05, 1.0)


class Index(NamedTuple):
    """A survey with at most one value a year. One with more is several of these."""

    survey: str
    q: str | None  # the names of its catchability, and of its estimated error
    sigma: str
    stated: sp.Expr  # the sd of its log, in CV and the parameters
    logs: np.ndarray  # [year], NaN where there is none
    cv: np.ndarray
    timing: np.ndarray  # the part of each year that had passed


class Size(NamedTuple):
    """The stock at the start of a year, on which there is a prior."""

    year: int
    is_relative: bool  # to the unfished stock


@dataclass(frozen=True)
class StateSpace:
    model: Model  # with `process_sd` among its parameters
    priors: Mapping[str, Prior]  # of all that is estimated
    constants: Mapping[str, float]  # catchabilities and errors that are fixed
    errors: Mapping[str, sp.Expr]  # the process sd of each state that has one
    indices: Sequence[Index]
    penalty: sp.Expr
    sizes: Mapping[str, Size]  # by the name of each one's prior

    @property
    def parameters(self) -> list[str]:
        return [name for name in self.priors if name in self.model.parameters]

    @property
    def is_timed(self) -> bool:
        """Whether any survey was taken after the start of its year."""
        return any(index.timing.any() for index in self.indices)

    def through(self, year: int) -> "StateSpace":
        """Without the observations after `year`."""
        late = Replay(self.model).years > year
        return replace(
            self, indices=[i._replace(logs=np.where(late, np.nan, i.logs)) for i in self.indices]
        )


def state_space(model: Model, names: Sequence[str], stated: Stated) -> StateSpace:
    fixed = {name: value for name, value in stated.items() if not isinstance(value, Prior)}
    model = with_process_sd(model.reaching_surveys().from_start())
    model = model.with_parameters({n: v for n, v in fixed.items() if n in model.parameters})
    replay = Replay(model)
    indices, nuisance = _indices(replay)
    sizes = {name: _size(replay, name) for name in stated if is_on_a_size(model, name)}
    examples = ["final", "final_over_unfished", f"stock_{replay.years[0]}"]
    known = [*model.parameters, *nuisance, "q", "sigma", *sizes, *examples]
    for name in stated.keys() - {*known}:
        raise InputError(f"{model.name}: a prior: {unknown('name', name, known)}")
    errors = process_errors(model)
    if fixed.get(PROCESS_SD.name) == 0:
        errors = {
            name: rest for name, sd in errors.items() if (rest := sd.xreplace({PROCESS_SD: 0})) != 0
        }
    limits.count(
        "the number of hidden states",
        len(errors) * len(replay.years),
        limits.HIDDEN_STATES,
        least=0,
    )
    model.need_free(names, "estimated")
    counts = [np.exp(np.nanmax(index.logs)) for index in indices if index.q is None]
    defaults = {
        name: default_prior(replay.model, replay.recorded_catch(), name, counts) for name in names
    } | nuisance
    if any(sd.has(PROCESS_SD) for sd in errors.values()):
        defaults[PROCESS_SD.name] = weak(*PROCESS)
    chosen = {
        name: chosen_prior(model, name, default, stated) for name, default in defaults.items()
    }
    chosen |= {name: chosen_prior(model, name, weak(1, 1), stated) for name in sorted(sizes)[::-1]}
    with located(f"{model.name}: assess.penalty"):
        penalty = parse(model.spec.assess.penalty or 0, model.scope())
        model.equations.names.restrict(penalty, model.equations.names.observed)
    found = StateSpace(
        model,
        {name: one for name, one in chosen.items() if isinstance(one, Prior)},
        {name: one for name, one in chosen.items() if not isinstance(one, Prior)},
        errors, indices, penalty, sizes,
    )  # fmt: skip
    _check(found, stated)
    return found


def is_on_a_size(model: Model, name: str) -> bool:
    return is_stock_size(name) and name not in model.parameters


def _size(replay: Replay, name: str) -> Size:
    parts = STOCK_SIZE.fullmatch(name)
    assert parts is not None
    year = int(parts["year"] or replay.years[-1])
    with located(replay.model.name):
        replay.position(year, f"the year of the prior on {name}")
    return Size(year, bool(parts["relative"]))


def with_process_sd(model: Model) -> Model:
    if PROCESS_SD.name in model.parameters:
        return model
    added = {PROCESS_SD.name: PROCESS[0]}
    spec = model.spec.model_copy(update={"parameters": model.spec.parameters | added})
    return replace(
        model, file=ProblemFile(spec, model.name), parameters={**model.parameters, **added}
    )


def chosen_prior(model: Model, name: str, default: Prior, stated: Stated) -> Prior | float:
    """A prior on q or sigma is for each survey's. One on what is positive is cut off at zero."""
    kind = name.partition("_")[0]
    shared = (
        stated.get(kind) if name not in model.parameters and kind not in model.parameters else None
    )
    one = stated.get(name, default if shared is None else shared)
    is_positive = (
        name not in model.parameters or name == PROCESS_SD.name or stock_per_unit(model, name)
    )
    if isinstance(one, Prior) and is_positive:
        one = replace(one, within=(max(one.within[0], 0), one.within[1]))
        if not one.support[1] > 0:
            raise InputError(f"{model.name}: {name} is positive, and its prior is not. Change it.")
    return one


def survey_keys(model: Model, survey: str, count: int) -> tuple[str, str]:
    """The names of a survey's catchability and estimated error, among so many surveys."""
    suffix = f"_{survey}" * (count > 1)
    q, sigma = (
        name + "_" * (name in model.parameters) for name in (f"q{suffix}", f"sigma{suffix}")
    )
    return q, sigma


def stated_error(model: Model, survey: Survey) -> sp.Expr:
    """The sd of a survey's log that its file gives, in CV and the parameters."""
    has_cv = survey.observations.cv is not None
    if survey.sd is not None:
        return read_formula(model, survey.sd, has_cv, CV)
    return sp.sqrt(sp.log(1 + CV**2)) if has_cv else sp.S.Zero


def _indices(replay: Replay) -> tuple[list[Index], dict[str, Prior]]:
    """And the default priors of their catchabilities and errors."""
    model = replay.model
    found = []
    priors = {}
    for survey in model.surveys:
        seen = survey.observations
        q, sigma = survey_keys(model, seen.name, len(model.surveys))
        with located(f"{model.name}: survey {quote(seen.name)}"):
            check_years(replay, survey)
            stated = stated_error(model, survey)
            if not seen.absolute:
                priors[q] = _catchability(model, survey)
        priors[sigma] = weak(*(UNSTATED if stated == 0 else ADDED))
        turns = pd.Series(seen.years).groupby(seen.years).cumcount().to_numpy()
        places = (seen.years - replay.years[0]).astype(int)
        timing = timing_in(replay, seen)
        for turn in range(turns.max() + 1):
            own = turns == turn
            index = Index(
                seen.name,
                None if seen.absolute else q,
                sigma,
                stated,
                logs=np.full(len(replay.years), np.nan),
                cv=np.ones(len(replay.years)),
                timing=np.zeros(len(replay.years)),
            )
            index.logs[places[own]] = np.log(seen.values[own])
            index.cv[places[own]] = 1 if seen.cv is None else seen.cv[own]
            index.timing[places[own]] = timing[own]
            found.append(index)
    return found, priors


def _catchability(model: Model, survey: Survey) -> Prior:
    if survey.q_prior is None:
        return Prior(None, is_default=True)
    arguments = (model.constant(parse(text, model.scope())) for _, text in survey.q_prior)
    return Prior(Distribution("lognormal", tuple(arguments)))


def _check(space: StateSpace, stated: Stated) -> None:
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
            "last "
            'stock, like `priors={"final_over_unfished": "beta(4, 6)"}`.'
        )
    for index in space.indices:
        if index.stated == 0 and space.constants.get(index.sigma) == 0:
            raise InputError(
                f"{name}: {quote(index.survey)} states no error, so {index.sigma} cannot be 0."
            )
    for key, value in space.constants.items():
        if key not in model.parameters and (value < 0 or (value == 0 and key.startswith("q"))):
            raise InputError(f"{name}: {key} cannot be {value:g}. Give a number above 0.")
    if not space.priors:
        raise InputError(f"{name}: every quantity is fixed, so there is nothing to estimate.")
    used = {*space.priors, *space.constants}
    used |= {key.partition("_")[0] for key in used if key not in model.parameters}
    for key in sorted(stated.keys() - used):
        if isinstance(stated[key], Prior) or key not in model.parameters:
            log.info("The prior on %s is not used, as there is no such quantity here.", key)
