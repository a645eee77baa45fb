"""A rule projected forward, with the tallies that scenarios are compared by."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.functions import IfLess, Least
from bioecon.compile.kernel import Recurrence
from bioecon.dynamics.production import Production, unfished
from bioecon.dynamics.replay import NEVER
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.dynamics.year import (
    CUT,
    FORCE,
    UNDEFINED,
    UNLIMITED,
    Year,
    flag,
    lags_of,
    yearly_payoff,
)
from bioecon.model.shocks import IMPLEMENTATION, OBSERVATION, Risk, shock_noise, unbiased
from bioecon.model.variables import dated, internal, symbols_in
from bioecon.numerics import tolerances
from bioecon.policy.protocol import Rule, Stepper
from bioecon.policy.zones import Zones

_LIVE, _WEIGHT, _STEP, FULL = map(internal, ("live", "weight", "step", "full size"))
_STARTS = {"lowest": np.inf, "recovered": NEVER}


@dataclass(frozen=True)
class Projection:
    """The horizon is in years. Runs take one more, only to look at the final stock."""

    risk: Risk
    horizon: int
    recurrence: Recurrence
    inputs: Mapping[str, Any]
    zones: Zones
    scales: Scales | None  # needed when each replicate's unfished size must be solved for
    stepper: Stepper | None

    def noise(self, seed: int, block: int, size: int) -> dict[str, np.ndarray]:
        return self.risk.noise(seed, block, size, (self.horizon + 1) * self.recurrence.draws)

    def prepare(self, noise: Mapping[str, np.ndarray]) -> ChainMap[str, Any]:
        """Everything that a run needs, for the replicates that `noise` describes."""
        model, batch = self.risk.model, self.risk.batch(noise)
        values = model.values(batch)
        drawn = {name: column for name, column in batch.items() if name in model.parameters}
        full: Any = self.zones.reference
        if drawn and self.scales is not None:
            full = Production(model, drawn, self.scales).unharvested.abundance
            # A stock that dies out with no harvest is below every level, and never healthy.
            full = np.where(full > tolerances.ZERO * self.zones.reference, full, float(UNLIMITED))
        elif drawn and model.equations.reference is not None:
            full = unfished(model, drawn)
        return values.plus(
            {
                **self.inputs,
                **noise,
                FULL.name: full,
                **model.starting_values(values, lags_of(self.recurrence)),
            }
        )

    def run(
        self, prepared: ChainMap[str, Any], size: int, every_year: bool = False
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The tallies, and abundance, harvest, payoff and the variables as [what, year, run]."""
        keep = range(self.horizon + 1) if every_year else [0, self.horizon]
        run = partial(self.stepper.run, self.recurrence) if self.stepper else self.recurrence.run
        carried, records = run(prepared, self.horizon + 1, size, keep)
        tallies = {
            name.removeprefix("@tally "): value
            for name, value in carried.items()
            if name.startswith("@tally ")
        }
        tallies |= {
            "initial": records[0, 0],
            "final": records[0, -1],
            "first_harvest": records[1, 0],
        }
        return tallies | {"unfished": prepared[FULL.name] + np.zeros(size)}, records


def project(
    risk: Risk,
    rule: Rule,
    horizon: int,
    rate: float,
    zones: Zones,
    plan: Mapping[str, np.ndarray] | None = None,
    pinned: bool = False,
) -> Projection:
    """`plan` holds yearly series for the rule. If `pinned`, the states follow theirs exactly."""
    model, equations = risk.model, risk.model.equations
    year = Year(equations, equations.time.steps)
    for state in equations.states if pinned else ():
        year.let(state.symbol, internal(f"plan {state.name}"))
    size = year.let(internal("abundance"), year.opening(equations.abundance))
    shocks = {name: one.of(shock_noise(name)) for name, one in risk.shocks.items()}
    for name in shocks.keys() & model.parameters.keys():
        year.let(sp.Symbol(name), shocks[name])
    errors = _Errors(year, risk.observation_sd)
    year.harvest(risk.implemented(rule(year, errors.seen)), shocks)
    harvest = year.let(internal("harvest"), year.total(equations.harvest))
    payoff = year.let(internal("payoff"), year.total(yearly_payoff(equations)))
    earned = internal("plan payoff") if pinned and equations.time.is_continuous else year.earned()
    healthy = 1 - flag(size, zones.healthy * FULL * (1 - tolerances.ZERO))
    later = flag(0, _STEP)
    sums = {
        "npv": _WEIGHT * IfLess(0, _LIVE, earned, year.opening(equations.scrap or 0)),
        "harvest": IfLess(0, _LIVE, harvest, 0),
        "harvest_squared": IfLess(0, _LIVE, harvest**2, 0),
        "cuts": sp.S.Zero if pinned else _LIVE * CUT,
        "undefined": _LIVE * UNDEFINED,
        "healthy": later * healthy,
        "critical": later * flag(size, zones.critical * FULL),
    }
    tally = {name: internal(f"tally {name}") for name in (*sums, *_STARTS)}
    for name, value in sums.items():
        year.tally(tally[name], tally[name] + value)
    year.tally(tally["lowest"], IfLess(0, _STEP, Least(tally["lowest"], size), tally["lowest"]))
    year.tally(
        tally["recovered"], IfLess(0, healthy, Least(tally["recovered"], _STEP), tally["recovered"])
    )
    steps = np.arange(horizon + 1.0)
    yearly = {
        _STEP.name: steps,
        _LIVE.name: 1.0 * (steps < horizon),
        _WEIGHT.name: model.time(rate).weight(steps * equations.time.steps),
        **(plan or {}),
    }
    recorded = [size, harvest, payoff, *(variable.symbol for variable in equations.variables)]
    noisy = [OBSERVATION.name, IMPLEMENTATION.name, *(shock_noise(name).name for name in shocks)]
    inputs = {**yearly, **model.inputs(horizon + 1, horizon, 1), **errors.starts}
    inputs[FORCE.name] = model.time(rate).force
    inputs |= {symbol.name: _STARTS.get(name, 0.0) for name, symbol in tally.items()}
    solves = (
        equations.reference is None
        and np.isfinite(zones.reference)
        and (risk.parameters or model.saved_draws() is not None)
    )
    loop, stepper = (
        year.recurrence(recorded, yearly, noisy),
        rule if isinstance(rule, Stepper) else None,
    )
    return Projection(
        risk, horizon, loop, inputs, zones, scales_of(model) if solves else None, stepper
    )


class _Errors:
    """Each year, all states are seen through one lognormal error of mean 1. Lags keep their own."""

    def __init__(self, year: Year, sd: float) -> None:
        self.year, self.sd = year, sd
        self.starts: dict[str, float] = {}
        self._errors = [year.let(internal("error 0"), unbiased(OBSERVATION, sd))] if sd else []

    def seen(self, expression: sp.Expr) -> sp.Expr:
        if not self.sd:
            return expression
        states = self.year.equations.state_names
        lags = {s: dated(s)[1] for s in symbols_in(expression) if dated(s)[0] in states}
        while len(self._errors) <= max(lags.values(), default=0):
            self._errors.append(internal(f"error {len(self._errors)}"))
            self.year.carry(self._errors[-1], self._errors[-2])
            self.starts[self._errors[-1].name] = 1.0
        return expression.xreplace({s: s * self._errors[lag] for s, lag in lags.items()})
