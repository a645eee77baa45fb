"""The uncertainty that a projection faces, and the random numbers of each block of replicates.

A block's numbers depend only on the seed and the block's position. Every scenario gets the same
ones, whatever the number of workers.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, located, unknown
from bioecon.model.distributions import Distribution, read_distribution
from bioecon.model.expression import parse
from bioecon.model.model import Model
from bioecon.model.variables import internal
from bioecon.workers import blocks_of

BLOCK = 1024
BLOCKS_PER_TASK = 16
SAVED_REPLICATES = 1000
PROCESS_SD = sp.Symbol("process_sd")
OBSERVATION = internal("noise observation")
IMPLEMENTATION = internal("noise implementation")
DRAW = "@draw"  # picks each replicate's saved draw
STREAM = "@stream"  # the seed and the block


def drawn_rows(noise: Mapping[str, np.ndarray], draws: int) -> np.ndarray:
    return (noise[DRAW] * draws).astype(int)


def survey_noise(noise: Mapping[str, np.ndarray], survey: int, years: int) -> np.ndarray:
    """Standard normal, as [year, run]. Each survey has its own stream, apart from all shocks."""
    generator = np.random.Generator(np.random.SFC64([*noise[STREAM].tolist(), 1 + survey]))
    return generator.standard_normal((years, len(noise[DRAW])))


def shock_noise(name: str) -> sp.Symbol:
    return internal(f"noise shock {name}")


def unbiased(noise: sp.Symbol, sd: float) -> sp.Expr:
    """A lognormal error of mean 1."""
    return sp.exp(sd * noise - sd**2 / 2) if sd else sp.S.One


@dataclass(frozen=True)
class Risk:
    model: Model
    parameters: Mapping[str, Distribution]  # drawn once for each replicate
    shocks: Mapping[str, Distribution]  # drawn every year
    observation_sd: float  # of the log of the stock that a rule sees
    implementation_sd: float = 0.0  # of the log of what is taken, over what was decided
    has_survey_error: bool = False  # in a survey under [monitoring]

    @property
    def exists(self) -> bool:
        return bool(
            self.parameters
            or self.shocks
            or self.observation_sd
            or self.implementation_sd
            or self.has_survey_error
            or self.model.saved_draws() is not None
        )

    def noise(self, seed: int, block: int, size: int, years: int) -> dict[str, np.ndarray]:
        """Standard noise: [run] for a parameter or a saved draw, and [year, run] for the rest."""
        generator = np.random.Generator(np.random.SFC64([seed, block]))  # NumPy's quickest
        streams = iter(generator.spawn(3 + len(self.parameters) + len(self.shocks)))
        found = {DRAW: next(streams).random(size), STREAM: np.array([seed, block])}
        stream = next(streams)
        if self.observation_sd:
            found[OBSERVATION.name] = stream.standard_normal((years, size))
        found |= {
            f"@noise {name}": one.noise(next(streams), size)
            for name, one in self.parameters.items()
        }
        for name, one in self.shocks.items():
            found[shock_noise(name).name] = one.noise(next(streams), (years, size))
        if self.implementation_sd:
            found[IMPLEMENTATION.name] = next(streams).standard_normal((years, size))
        return found

    def implemented(self, wanted: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        """One error moves all the controls of a year, except those with listed values."""
        error = unbiased(IMPLEMENTATION, self.implementation_sd)
        listed = self.model.equations.listed
        return {name: wish if name in listed else wish * error for name, wish in wanted.items()}

    def batch(self, noise: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each replicate's own parameters and starting values."""
        draws = self.model.saved_draws()
        found = {}
        if draws is not None:
            rows = drawn_rows(noise, len(draws))
            found = {name: draws[name].to_numpy()[rows] for name in draws}
        return found | {n: one.at(noise[f"@noise {n}"]) for n, one in self.parameters.items()}


def certain(model: Model) -> Risk:
    return Risk(replace(model, draws=None), {}, {}, 0.0)


def process_errors(model: Model) -> dict[str, sp.Expr]:
    """For each state that has one, the sd of the log of its yearly error."""
    names = model.equations.names
    found = dict[str, sp.Expr]()
    scope = model.scope({PROCESS_SD.name: PROCESS_SD})
    for state in model.equations.states:
        stated = names.spec.states[state.name].process_sd
        with located(f"{model.name}: states.{state.name}.process_sd"):
            sd = PROCESS_SD * int(state.lower == 0) if stated is None else parse(stated, scope)
            names.restrict(sd, {*names.inputs, PROCESS_SD.name})
            if sd != 0 and state.lower != 0:
                raise InputError("this error multiplies a stock, whose `min` must be 0. Drop it.")
        found |= {state.name: sd} if sd != 0 else {}
    return found


def process_shocks(model: Model) -> dict[str, Distribution]:
    """Shocks fall in every step, so the steps of a year share its process variance."""
    values = model.values().plus(model.present)
    values.setdefault(PROCESS_SD.name, 0.0)
    found = {}
    for name, yearly in process_errors(model).items():
        sd = yearly / sp.sqrt(model.equations.time.per_year)
        if now := float(evaluate(sd, values)):
            found[name] = Distribution("lognormal", (1.0, now), sd)
    return found


def read_risk(model: Model) -> Risk:
    stated = model.spec.risk
    states = model.equations.state_names
    found: dict[str, dict[str, Distribution]] = {"parameters": {}, "shocks": {}}
    for kind, distributions in found.items():
        with located(f"{model.name}: risk.{kind}"):
            texts = model.spread(getattr(stated, kind))
        for name, text in texts.items():
            with located(f"{model.name}: risk.{kind}.{name}"):
                known = [*model.parameters, *(states if kind == "shocks" else [])]
                if name not in known:
                    raise unknown("name", name, known)
                model.need_free({name} - set(states), "drawn")
                distributions[name] = read_distribution(text, model)
    sds = []
    for name in ("observation_cv", "implementation_cv"):
        with located(f"{model.name}: risk.{name}"):
            if (cv := model.constant(parse(getattr(stated, name), model.scope()))) < 0:
                raise InputError("a CV cannot be negative.")
        sds.append(math.sqrt(math.log1p(cv**2)))
    if model.spec.estimates and model.spec.estimates.method == "assess":
        found["shocks"] = process_shocks(model) | found["shocks"]
    surveys = model.spec.monitoring.surveys.values()
    has_survey_error = any(survey.sd not in (None, "0", "0.0") for survey in surveys)
    return Risk(model, found["parameters"], found["shocks"], sds[0], sds[1], has_survey_error)


def replicate_count(model: Model, replicates: int | None, otherwise: int = 0) -> int:
    """As asked, or as the problem says; 0 means one run with no uncertainty."""
    if replicates is None:
        replicates = model.spec.risk.replicates
    if replicates is None:
        replicates = max(otherwise, SAVED_REPLICATES * (model.saved_draws() is not None))
    return limits.count("`replicates`", replicates, limits.REPLICATES, least=0)


def blocks(replicates: int, is_slow: bool = False) -> Iterator[list[tuple[int, int]]]:
    """(position, size) of the blocks in each task. A slow block is a task by itself."""
    every = blocks_of(replicates, BLOCK)
    size = 1 if is_slow else BLOCKS_PER_TASK
    return (every[k : k + size] for k in range(0, len(every), size))


def need_uncertainty(model: Model, replicates: int) -> None:
    if replicates and not read_risk(model).exists:
        raise InputError(
            f"{model.name}: nothing is uncertain, so replicates would all agree. Add a [risk] "
            "section, or drop `replicates`."
        )
