"""A rule projected forward, with the tallies that scenarios are compared by."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.compile.kernel import Recurrence
from bioecon.dynamics.production import Production, unfished
from bioecon.dynamics.replay import NEVER
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.dynamics.shown import shown_by_year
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
from bioecon.policy.procedures.loop import Decisions, Procedure
from bioecon.policy.protocol import NoValue, Rule, Seen, Stepper
from bioecon.policy.zones import Zones

_WEIGHT, _STEP, _END, _COST, FULL = map(
    internal, ("weight", "step", "end", "survey cost", "full size")
)
_STARTS = {"lowest": np.inf, "recovered": NEVER, "no value": NEVER}


@dataclass(frozen=True)
class Projection:
    """The horizon counts years, or steps if those are longer. A harvest is always so much a year.

    Runs take one more, only to look at the final stock. Management and the tallies begin after
    `start` years.
    """

    risk: Risk
    horizon: int
    recurrence: Recurrence
    inputs: Mapping[str, Any]
    zones: Zones
    scales: Scales | None  # needed when each replicate's unfished size must be solved for
    stepper: Stepper | None
    procedure: Procedure | None
    start: int

    @property
    def length(self) -> int:
        """The years in one unit of the horizon."""
        return self.risk.model.equations.time.length

    def noise(self, seed: int, block: int, size: int) -> dict[str, np.ndarray]:
        return self.risk.noise(seed, block, size, (self.horizon + 1) * self.recurrence.draws)

    def drawn(self, noise: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The parameters that differ between replicates."""
        parameters = self.risk.model.parameters
        return {name: row for name, row in self.risk.batch(noise).items() if name in parameters}

    def prepare(self, noise: Mapping[str, np.ndarray]) -> ChainMap[str, Any]:
        """Everything that a run needs, for the replicates that `noise` describes."""
        model = self.risk.model
        drawn = self.drawn(noise)
        values = model.values(self.risk.batch(noise))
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
                _END.name: self.horizon,
                **model.starting_values(values, lags_of(self.recurrence)),
            }
        )

    def decided(
        self, prepared: ChainMap[str, Any], size: int
    ) -> tuple[ChainMap[str, Any], Decisions | None]:
        """With a procedure's quotas for every year, so that runs need not ask it again."""
        if self.procedure is None:
            return prepared, None
        decisions = self.procedure.decide(self.recurrence, prepared, size, self.risk.exists)
        amounts = decisions.amounts.repeat(self.recurrence.draws, axis=1)
        quotas = {symbol.name: rows for symbol, rows in zip(self.procedure.symbols, amounts)}
        return prepared.new_child(quotas), decisions

    def run(
        self, prepared: ChainMap[str, Any], size: int, every_year: bool = False, end: int = 0
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The tallies, and records as [what, year, run].

        They are of the abundance, harvest, payoff, what is shown, and the variables.
        The run stops after `end` years, or else at the horizon.
        """
        end = end or self.horizon
        keep = range(end + 1) if every_year else [self.start, end]
        run = partial(self.stepper.run, self.recurrence) if self.stepper else self.recurrence.run
        carried, records = run(prepared.new_child({_END.name: end}), end + 1, size, keep)
        tallies = {
            name.removeprefix("@tally "): value
            for name, value in carried.items()
            if name.startswith("@tally ")
        }
        if (step := tallies.pop("no value").min()) < NEVER:
            raise NoValue(self.risk.model.first_year + int(step) * self.length)
        first = self.start if every_year else 0
        tallies |= {
            "initial": records[0, first],
            "final": records[0, -1],
            "first_harvest": records[1, first],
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
    before: tuple[Rule, int] | None = None,
) -> Projection:
    """`plan` holds yearly series for the rule. If `pinned`, the states follow theirs exactly.

    `before` is another rule, and the number of years for which it is followed first.
    """
    model = risk.model
    equations = risk.model.equations
    horizon = equations.time.spans(horizon)
    length = equations.time.length
    start = before[1] if before else 0
    procedure = rule if isinstance(rule, Procedure) else None
    year = Year(equations, equations.time.steps)
    for state in equations.states if pinned else ():
        year.let(state.symbol, internal(f"plan {state.name}"))
    size = year.let(internal("abundance"), year.opening(equations.abundance))
    shocks = {name: one.of(shock_noise(name)) for name, one in risk.shocks.items()}
    for name in shocks.keys() & model.parameters.keys():
        year.let(sp.Symbol(name), shocks[name])
    errors = _Errors(year, risk.observation_sd)
    wanted = rule(year, errors.seen)
    asked = _asked(year, wanted)
    if before:
        wanted = _after(year, wanted, *before, errors.seen)
    year.harvest(risk.implemented(wanted), shocks)

    harvest = year.let(internal("harvest"), year.total(equations.harvest) / length)
    payoff = year.let(internal("payoff"), year.total(yearly_payoff(equations)) - _COST)
    earned = internal("plan payoff") if pinned and equations.time.is_continuous else year.earned()
    is_running = flag(_STEP, _END)
    is_live = flag(start - 1, _STEP) * is_running
    later = flag(start, _STEP)
    scrap = IfLess(0, is_running, 0, year.opening(equations.scrap or 0))
    healthy = 1 - flag(size, zones.healthy * FULL * (1 - tolerances.ZERO))
    sums = {
        "npv": _WEIGHT * IfLess(0, is_live, earned - _COST, scrap),
        "harvest": IfLess(0, is_live, harvest, 0),
        "harvest_squared": IfLess(0, is_live, harvest**2, 0),
        "cuts": sp.S.Zero if pinned else is_live * CUT,
        "undefined": is_running * UNDEFINED,
        "healthy": later * healthy,
        "critical": later * flag(size, zones.critical * FULL),
        "first_quota": IfLess(0, is_live - later * is_running, year.total(asked) / length, 0),
    }
    tally = {name: internal(f"tally {name}") for name in (*sums, *_STARTS)}
    for name, value in sums.items():
        year.tally(tally[name], tally[name] + value)
    least = {
        "lowest": (later, size),
        "recovered": (healthy * flag(start - 1, _STEP), (_STEP - start) * length),
        "no value": (is_running * _lacks_a_value(year), _STEP),
    }
    for name, (counts, value) in least.items():
        year.tally(tally[name], IfLess(0, counts, Least(tally[name], value), tally[name]))

    steps = np.arange(horizon + 1.0)
    yearly = {
        _STEP.name: steps,
        _WEIGHT.name: model.time(rate).weight(np.maximum(steps - start, 0) * equations.time.steps),
        _COST.name: procedure.costs if procedure else 0 * steps,
        **(plan or {}),
    }
    recorded = [size, harvest, payoff, *shown_by_year(model).values()]
    recorded += [variable.symbol for variable in equations.variables]
    noisy = [OBSERVATION, IMPLEMENTATION, *map(shock_noise, shocks)]
    noisy += procedure.symbols if procedure else []
    inputs = {**yearly, **model.inputs(horizon + 1, horizon, length), **errors.starts}
    inputs[FORCE.name] = model.time(rate).force
    inputs |= {symbol.name: _STARTS.get(name, 0.0) for name, symbol in tally.items()}
    solves = (
        equations.reference is None
        and np.isfinite(zones.reference)
        and (risk.parameters or model.saved_draws() is not None)
    )
    return Projection(
        risk=risk,
        horizon=horizon,
        recurrence=year.recurrence(recorded, yearly, [symbol.name for symbol in noisy]),
        inputs=inputs,
        zones=zones,
        scales=scales_of(model) if solves else None,
        stepper=rule if isinstance(rule, Stepper) else None,
        procedure=procedure,
        start=start,
    )


def _asked(year: Year, wanted: Mapping[str, sp.Expr]) -> sp.Expr:
    """The harvest that the `wanted` controls would take, were nothing cut or mistaken."""
    controls: dict[sp.Symbol, sp.Expr] = {}
    for control in year.equations.controls:
        wish = Greatest(control.lower, wanted[control.name]).xreplace(controls)
        controls[control.symbol] = year.let(internal(f"asked {control.name}"), wish)
    return year.equations.harvest.xreplace(controls)


def _after(
    year: Year, wanted: Mapping[str, sp.Expr], before: Rule, start: int, seen: Seen
) -> dict[str, sp.Expr]:
    """The `wanted` controls from `start` on, and until then those of the rule `before`."""
    shortfalls = year.shortfalls
    gaps = year.gaps
    year.shortfalls = []
    year.gaps = []
    earlier = before(year, seen)
    year.shortfalls = shortfalls
    year.gaps = [IfLess(_STEP, start, sp.Add(*year.gaps), sp.Add(*gaps))]
    return {name: IfLess(_STEP, start, earlier[name], wish) for name, wish in wanted.items()}


def _lacks_a_value(year: Year) -> sp.Expr:
    """1 in a year when the rule has none. Once the stock is gone, it need not."""
    stocks = [s.symbol - s.lower for s in year.equations.states if s.lower != -sp.oo]
    present = reduce(Greatest, stocks) if stocks else sp.S.One
    return year.ever(IfLess(0, present, sp.Add(*year.gaps), 0))


class _Errors:
    """Each year, all states are seen through one lognormal error of mean 1. Lags keep their own."""

    def __init__(self, year: Year, sd: float) -> None:
        self.year = year
        self.sd = sd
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
