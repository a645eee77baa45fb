"""A policy and its value function set against the file, at a sample of the stocks that it visits.

Its controls must keep every limit. Its value V must be what the file's expressions give for

    E[ payoff + rho V(next) ],

and no small change to a control may give more. A shortfall in one year is counted as if it came in
every year, which is how far it could move the value.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bioecon.audit.period import Period, Values, period_from
from bioecon.audit.terms import Rejected, measured
from bioecon.errors import quote
from bioecon.model.distributions import Distribution
from bioecon.model.equations import Constraint
from bioecon.model.shocks import Risk
from bioecon.model.time import Time
from bioecon.numerics import tolerances

NODES = {1: 61, 2: 11, 3: 5}  # for each of so many shocks; or else 3
CHANGES = (-0.1, -0.02, 0.02, 0.1)  # to a control, as shares of its usual size
_TAKEN = "@taken"  # the shock by which what is taken misses what was decided


@dataclass(frozen=True)
class Decisions:
    """What a policy does at some stocks in one period. Arrays have an entry for each stock."""

    known: Values  # the states and lags, and that period's inputs
    controls: Callable[[Values], Values]  # from those
    value: np.ndarray
    later: Callable[[Values], np.ndarray]  # the value of states and lags in the next period
    excused: np.ndarray  # where the policy admits that no choice keeps every limit


@dataclass(frozen=True)
class PolicyAudit:
    risk: Risk
    time: Time
    constraints: Sequence[Constraint]
    is_rule: bool  # then it need not be best, and constraints do not bind it

    def need_feasible(self, decisions: Decisions) -> None:
        """A limit on the stock applies to where the decision leads, before any shock."""
        if self.is_rule:
            return
        for text, broken in self._period(decisions.known, decisions.controls).broken.items():
            if np.any(broken & ~decisions.excused):
                raise Rejected(f"its controls break {quote(text)}")

    def need_sound(self, sample: Sequence[Decisions], periods: float, tolerance: float) -> None:
        """`periods` is the sum of the discount weights. `tolerance` is a share of the value."""
        residuals = []
        gains = []
        sizes = []
        for decisions in sample:
            self.need_feasible(decisions)
            with np.errstate(all="ignore"):
                worth, terms = self._worth(decisions, decisions.controls)
                rivals = [self._worth(decisions, one)[0] for one in self._changed(decisions)]
                kept = np.isfinite(worth) & ~decisions.excused
                residuals += [*(worth - decisions.value)[kept]]
                gains += [*(np.fmax.reduce([worth, *rivals]) - worth)[kept]]
            sizes += [*np.maximum(np.abs(decisions.value), periods * terms)[kept]]
        if not sizes:
            return
        allowed = tolerance * np.mean(sizes)
        if not (missed := periods * abs(np.mean(residuals))) <= allowed:
            raise Rejected(f"its value is off by about {missed:.2g}")
        if not (gain := periods * np.mean(gains)) <= allowed:
            raise Rejected(f"small changes to its controls would gain about {gain:.2g}")

    def _period(self, known: Values, controls: Callable[[Values], Values]) -> Period:
        return period_from(self.risk.model, self.time, known, controls, self.constraints)

    def _changed(self, decisions: Decisions) -> Iterator[Callable[[Values], Values]]:
        if self.is_rule:
            return
        own = decisions.controls(decisions.known)
        for name in own.keys() - {*self.risk.model.equations.listed}:
            usual = np.abs(own[name]).mean() or self._range(name, {**decisions.known, **own})
            for share in CHANGES:
                changed = {**own, name: own[name] + share * usual}
                yield lambda _, changed=changed: changed  # type: ignore[misc]

    def _range(self, name: str, known: Values) -> np.ndarray:
        """For a control that is never used: its `max`, or else 1."""
        model = self.risk.model
        upper = model.equations.controls[model.equations.control_names.index(name)].upper
        return np.ones(()) if upper is None else measured(upper, model.values().plus(known)).value

    def _outcomes(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Every combination of the shocks' values, as [outcome, 1], and their chances."""
        shocks = dict(self.risk.shocks)
        if sd := self.risk.implementation_sd:
            shocks[_TAKEN] = Distribution("lognormal", (np.exp(-(sd**2) / 2), sd))
        rules = [one.quadrature(NODES.get(len(shocks), 3)) for one in shocks.values()]
        values = [one.at(noise) for one, (noise, _) in zip(shocks.values(), rules)]
        combined = np.array([*itertools.product(*values)]).T
        chances = np.prod([*itertools.product(*(weights for _, weights in rules))], axis=1)
        possible = chances > 0
        return dict(zip(shocks, combined[:, possible, None])), chances[possible]

    def _worth(
        self, decisions: Decisions, controls: Callable[[Values], Values]
    ) -> tuple[np.ndarray, np.ndarray]:
        """E[payoff + rho V(next)], and the size of the payoff's terms.

        It is NaN where a limit is broken, or where a simulation would cut a harvest short.
        """
        model = self.risk.model
        shocks, chances = self._outcomes()
        shape = (len(chances), len(decisions.value))

        def taken(known: Values) -> Values:
            error = shocks.get(_TAKEN, 1.0)
            decided = controls(known)
            listed = model.equations.listed
            return {name: u if name in listed else u * error for name, u in decided.items()}

        parameters = {name: shocks[name] for name in shocks.keys() & model.parameters.keys()}
        period = self._period({**decisions.known, **parameters}, taken)
        following = {name: np.broadcast_to(x.value, shape) for name, x in period.following.items()}
        following |= self._shocked(decisions.known, following, shocks)
        later = decisions.later({name: x.ravel() for name, x in following.items()})
        worth = chances @ (period.payoff.value + self.time.factor * later.reshape(shape))
        feasible = np.broadcast_to(period.is_feasible, shape).all(axis=0)
        terms = np.abs(period.payoff.value)
        if not self.time.is_continuous:
            terms = np.maximum(terms, period.payoff.error / tolerances.RESIDUAL)
        return np.where(feasible, worth, np.nan), chances @ np.broadcast_to(terms, shape)

    def _shocked(
        self, known: Values, following: Values, shocks: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The states after their multipliers, held within their bounds."""
        model = self.risk.model
        now = model.values().plus(known)
        found = {}
        for state in model.equations.states:
            low = measured(state.lower, now).value
            high = np.inf if state.upper is None else measured(state.upper, now).value
            moved = np.clip(following[state.name] * shocks.get(state.name, 1.0), low, high)
            is_absorbed = state.absorbing and known[state.name] <= low
            found[state.name] = np.where(is_absorbed, low, moved)
        return found
