"""This module reads the uncertainty in a projection, and draws it for each block of replicates.

A block's numbers depend only on the seed and the block's position. Every scenario gets the same
ones, whatever the number of workers.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, located, unknown
from bioecon.model.distributions import Distribution, read_distribution
from bioecon.model.expression import parse
from bioecon.model.model import Model
from bioecon.model.variables import internal

BLOCK = 1024  # replicates that are drawn and simulated together
PROCESS_SD = sp.Symbol("process_sd")  # the parameter that is by default the sd of process error
OBSERVATION = internal("noise observation")  # standard normal, in the stock that a rule sees
IMPLEMENTATION = internal("noise implementation")  # standard normal, in what is taken
# Two further keys of a block's noise.
DRAW = "@draw"  # uniform numbers that pick each replicate's saved draw
STREAM = "@stream"  # the seed and the block's position


def drawn_rows(noise: Mapping[str, np.ndarray], draws: int) -> np.ndarray:
    """Return the row that each replicate takes among so many saved `draws`."""
    return (noise[DRAW] * draws).astype(int)


def survey_noise(noise: Mapping[str, np.ndarray], survey: int, years: int) -> np.ndarray:
    """Draw standard normal noise for the survey of that number, as [year, run].

    Each survey has its own stream, apart from all shocks.
    """
    generator = np.random.Generator(np.random.SFC64([*noise[STREAM].tolist(), 1 + survey]))
    runs = len(noise[DRAW])
    return generator.standard_normal((years, runs))


def shock_noise(name: str) -> sp.Symbol:
    """Return the symbol for the noise in the shock to a parameter or a state."""
    return internal(f"noise shock {name}")


def _parameter_noise_key(name: str) -> str:
    """Return the key of a drawn parameter in a block's noise."""
    return f"@noise {name}"


def unbiased(noise: sp.Symbol, sd: float) -> sp.Expr:
    """Return exp(sd z - sd^2/2), a lognormal error of mean 1, for standard normal `noise` z."""
    return sp.exp(sd * noise - sd**2 / 2) if sd else sp.S.One


@dataclass(frozen=True)
class Risk:
    """A model, with all the sources of uncertainty in its projections."""

    model: Model
    parameters: Mapping[str, Distribution]  # drawn once for each replicate
    shocks: Mapping[str, Distribution]  # drawn every year, or in every step
    observation_sd: float  # of the log of the stock that a rule sees
    implementation_sd: float = 0.0  # of the log of what is taken, over what was decided
    has_survey_error: bool = False  # in a survey under [monitoring]

    @property
    def exists(self) -> bool:
        """Whether anything is uncertain, so that replicates can differ."""
        return bool(
            self.parameters
            or self.shocks
            or self.observation_sd
            or self.implementation_sd
            or self.has_survey_error
            or self.model.saved_draws() is not None
        )

    def noise(self, seed: int, block: int, size: int, years: int) -> dict[str, np.ndarray]:
        """Draw the standard noise of a block of `size` replicates, with a stream for each source.

        An array is [run] for a parameter or a saved draw, and [year, run] for the other sources.
        """
        generator = np.random.Generator(np.random.SFC64([seed, block]))  # NumPy's quickest
        # Three streams are set aside for the saved draw, observation and implementation.
        streams = iter(generator.spawn(3 + len(self.parameters) + len(self.shocks)))
        noise = {DRAW: next(streams).random(size), STREAM: np.array([seed, block])}
        observation_stream = next(streams)  # taken even if unused, so the others keep their places
        if self.observation_sd:
            noise[OBSERVATION.name] = observation_stream.standard_normal((years, size))
        for name, distribution in self.parameters.items():
            noise[_parameter_noise_key(name)] = distribution.noise(next(streams), size)
        for name, distribution in self.shocks.items():
            noise[shock_noise(name).name] = distribution.noise(next(streams), (years, size))
        if self.implementation_sd:
            noise[IMPLEMENTATION.name] = next(streams).standard_normal((years, size))
        return noise

    def implemented(self, wanted: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        """Return the `wanted` controls times the implementation error.

        One error moves all the controls of a year, except those with listed values.
        """
        error = unbiased(IMPLEMENTATION, self.implementation_sd)
        listed = self.model.equations.listed
        return {name: value if name in listed else value * error for name, value in wanted.items()}

    def batch(self, noise: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return each replicate's own parameters and starting values, as arrays [run].

        A parameter's distribution overrides its saved draws.
        """
        draws = self.model.saved_draws()
        batch = {}
        if draws is not None:
            rows = drawn_rows(noise, len(draws))
            batch = {name: draws[name].to_numpy()[rows] for name in draws}
        for name, distribution in self.parameters.items():
            batch[name] = distribution.at(noise[_parameter_noise_key(name)])
        return batch


def certain(model: Model) -> Risk:
    """Return the risk in which nothing is uncertain, and any saved draws are ignored."""
    return Risk(replace(model, draws=None), parameters={}, shocks={}, observation_sd=0.0)


def process_errors(model: Model) -> dict[str, sp.Expr]:
    """Return the sd of the log of the yearly process error, for each state that has one.

    By default that is PROCESS_SD for a state whose `min` is 0, and other states have none.
    """
    names = model.equations.names
    errors: dict[str, sp.Expr] = {}
    scope = model.scope({PROCESS_SD.name: PROCESS_SD})
    for state in model.equations.states:
        stated = names.spec.states[state.name].process_sd
        with located(f"{model.name}: states.{state.name}.process_sd"):
            if stated is not None:
                sd = parse(stated, scope)
            elif state.lower == 0:
                sd = PROCESS_SD
            else:
                sd = sp.S.Zero
            names.restrict(sd, {*names.inputs, PROCESS_SD.name})
            if sd != 0 and state.lower != 0:
                raise InputError("this error multiplies a stock, whose `min` must be 0. Drop it.")
        if sd != 0:
            errors[state.name] = sd
    return errors


def process_shocks(model: Model) -> dict[str, Distribution]:
    """Return the process errors as lognormal shocks of median 1, unless their sd is at present 0.

    Shocks fall in every step, so the steps of a year share its process variance.
    """
    values = model.values().plus(model.present)
    values.setdefault(PROCESS_SD.name, 0.0)
    shocks = {}
    for name, yearly_sd in process_errors(model).items():
        step_sd = yearly_sd / sp.sqrt(model.equations.time.per_year)
        present_sd = float(evaluate(step_sd, values))
        if present_sd:
            shocks[name] = Distribution("lognormal", (1.0, present_sd), spread=step_sd)
    return shocks


def read_risk(model: Model) -> Risk:
    """Return the uncertainty under [risk], with the process error of any saved assessment."""
    states = model.equations.state_names
    parameters = _read_distributions(model, "parameters", list(model.parameters))
    shocks = _read_distributions(model, "shocks", [*model.parameters, *states])
    observation_sd = _read_log_sd(model, "observation_cv")
    implementation_sd = _read_log_sd(model, "implementation_cv")
    if model.spec.estimates and model.spec.estimates.method == "assess":
        shocks = process_shocks(model) | shocks
    surveys = model.spec.monitoring.surveys.values()
    has_survey_error = any(survey.sd not in (None, "0", "0.0") for survey in surveys)
    return Risk(model, parameters, shocks, observation_sd, implementation_sd, has_survey_error)


def _read_distributions(model: Model, key: str, allowed: list[str]) -> dict[str, Distribution]:
    """Return the distributions under a `key` of [risk], which may be of the `allowed` names."""
    with located(f"{model.name}: risk.{key}"):
        texts = model.spread(getattr(model.spec.risk, key))
    distributions = {}
    for name, text in texts.items():
        with located(f"{model.name}: risk.{key}.{name}"):
            if name not in allowed:
                raise unknown("name", name, allowed)
            if name not in model.equations.state_names:
                model.need_free([name], "drawn")
            distributions[name] = read_distribution(text, model)
    return distributions


def _read_log_sd(model: Model, key: str) -> float:
    """Return sqrt(log(1 + cv^2)), the sd of the log of an error whose CV is a `key` of [risk]."""
    with located(f"{model.name}: risk.{key}"):
        cv = model.constant(parse(getattr(model.spec.risk, key), model.scope()))
        if cv < 0:
            raise InputError("a CV cannot be negative.")
    return math.sqrt(math.log1p(cv**2))
