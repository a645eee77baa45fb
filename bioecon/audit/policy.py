"""A policy and its value function set against the file, at a sample of the stocks that it visits.

Its controls must keep every limit. Its value V must satisfy Bellman's equation in the file's own
expressions, with rho the discount factor:

    V = E[ payoff + rho V(next) ],

and no small change to a control may give more. A shortfall in one year is counted as if it came in
every year, which is how far it could move the value.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bioecon.audit.period import Period, Values, period_from
from bioecon.audit.terms import Rejected, evaluate_term
from bioecon.errors import quote
from bioecon.model.distributions import Distribution
from bioecon.model.equations import Constraint
from bioecon.model.shocks import Risk
from bioecon.model.time import Time
from bioecon.numerics import tolerances

NODES = {1: 61, 2: 11, 3: 5}  # of the quadrature for each shock, by the number of shocks
FEWEST_NODES = 3  # for each, if there are more shocks than that
CHANGES = (-0.1, -0.02, 0.02, 0.1)  # to a control, as shares of its usual size
_IMPLEMENTATION = "@taken"  # the shock by which what is taken misses what was decided

Controls = Callable[[Values], Values]  # each control, from the states, their lags and the inputs


@dataclass(frozen=True)
class Decisions:
    """What a policy does at some stocks in one period. Arrays have an entry for each stock."""

    known: Values  # the states and lags, and that period's inputs
    controls: Controls  # the policy, as a function of those
    value: np.ndarray  # that the policy claims
    later: Callable[[Values], np.ndarray]  # the value of states and lags in the next period
    excused: np.ndarray  # where the policy admits that no choice keeps every limit


@dataclass(frozen=True)
class PolicyAudit:
    """The checks of a policy, for one problem with its shocks and its discounting."""

    risk: Risk
    time: Time
    constraints: Sequence[Constraint]  # besides the file's own
    is_rule: bool  # then it need not be best, and constraints do not bind it

    def need_feasible(self, decisions: Decisions) -> None:
        """Raise `Rejected` if the controls break a limit at any stock that is not excused.

        A limit on the stock applies to where the decision leads, before any shock.
        """
        if self.is_rule:
            return
        for text, broken in self._period(decisions.known, decisions.controls).broken.items():
            if np.any(broken & ~decisions.excused):
                raise Rejected(f"its controls break {quote(text)}")

    def need_sound(self, sample: Sequence[Decisions], periods: float, tolerance: float) -> None:
        """Raise `Rejected` unless the policy is feasible, has its value, and cannot be improved.

        The mean residual of Bellman's equation, and the mean gain from the best small change, are
        each multiplied by `periods`, the sum of the discount weights. Neither may then exceed the
        share `tolerance` of the value, or of the payoff's terms over those periods if that is more.
        """
        residuals: list[Any] = []
        gains: list[Any] = []
        sizes: list[Any] = []
        for decisions in sample:
            self.need_feasible(decisions)
            with np.errstate(all="ignore"):
                worth, payoff_size = self._expected_worth(decisions, decisions.controls)
                rivals = [
                    self._expected_worth(decisions, controls)[0]
                    for controls in self._changed_controls(decisions)
                ]
                best_worth = np.fmax.reduce([worth, *rivals])
                counts = np.isfinite(worth) & ~decisions.excused
                residuals.extend((worth - decisions.value)[counts])
                gains.extend((best_worth - worth)[counts])
            sizes.extend(np.maximum(np.abs(decisions.value), periods * payoff_size)[counts])
        if not sizes:
            return
        allowed = tolerance * np.mean(sizes)
        value_error = periods * abs(np.mean(residuals))
        if not value_error <= allowed:
            raise Rejected(f"its value is off by about {value_error:.2g}")
        gain = periods * np.mean(gains)
        if not gain <= allowed:
            raise Rejected(f"small changes to its controls would gain about {gain:.2g}")

    def _period(self, known: Values, controls: Controls) -> Period:
        return period_from(self.risk.model, self.time, known, controls, self.constraints)

    def _changed_controls(self, decisions: Decisions) -> Iterator[Controls]:
        """Yield the policy's controls with one of them changed by each of the `CHANGES` in turn.

        A rule is not changed, nor is a control that takes only listed values.
        """
        if self.is_rule:
            return
        decided = decisions.controls(decisions.known)
        for name in decided.keys() - set(self.risk.model.equations.listed):
            usual_size: Any = np.abs(decided[name]).mean()
            if not usual_size:
                usual_size = self._size_if_unused(name, {**decisions.known, **decided})
            for share in CHANGES:
                yield _held_at({**decided, name: decided[name] + share * usual_size})

    def _size_if_unused(self, name: str, known: Values) -> np.ndarray:
        """Return a size for a control that is never used: its `max`, or else 1."""
        model = self.risk.model
        upper = model.equations.controls[model.equations.control_names.index(name)].upper
        if upper is None:
            return np.ones(())
        return evaluate_term(upper, model.values().plus(known)).value

    def _quadrature(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return every combination of the shocks' nodes, as [outcome, 1], and their probabilities.

        An error of implementation is a further shock, which is lognormal with a mean of 1.
        """
        shocks = dict(self.risk.shocks)
        sd = self.risk.implementation_sd
        if sd:
            shocks[_IMPLEMENTATION] = Distribution("lognormal", (np.exp(-(sd**2) / 2), sd))
        node_count = NODES.get(len(shocks), FEWEST_NODES)
        values = []
        weights = []
        for shock in shocks.values():
            noise, node_weights = shock.quadrature(node_count)
            values.append(shock.at(noise))
            weights.append(node_weights)
        outcomes = np.array(list(itertools.product(*values))).T  # [shock, outcome]
        probabilities = np.prod(list(itertools.product(*weights)), axis=1)
        is_possible = probabilities > 0
        return dict(zip(shocks, outcomes[:, is_possible, None])), probabilities[is_possible]

    def _expected_worth(
        self, decisions: Decisions, controls: Controls
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return E[payoff + rho V(next)] under `controls`, and the size of the payoff's terms.

        The first is NaN where a limit is broken, or where a simulation would cut a harvest short.
        """
        model = self.risk.model
        shocks, probabilities = self._quadrature()
        shape = (len(probabilities), len(decisions.value))  # [outcome, stock]

        def implemented(known: Values) -> Values:
            error = shocks.get(_IMPLEMENTATION, 1.0)
            decided = controls(known)
            listed = model.equations.listed
            return {name: u if name in listed else u * error for name, u in decided.items()}

        parameters = {name: shocks[name] for name in shocks.keys() & model.parameters.keys()}
        period = self._period({**decisions.known, **parameters}, implemented)
        following = {name: np.broadcast_to(x.value, shape) for name, x in period.following.items()}
        following |= self._after_shocks(decisions.known, following, shocks)
        later = decisions.later({name: x.ravel() for name, x in following.items()})
        worth = probabilities @ (period.payoff.value + self.time.factor * later.reshape(shape))
        is_feasible = np.broadcast_to(period.is_feasible, shape).all(axis=0)

        payoff_size = np.abs(period.payoff.value)
        if not self.time.is_continuous:
            # The error shows the size of the payoff's terms, even where they cancel.
            payoff_size = np.maximum(payoff_size, period.payoff.error / tolerances.RESIDUAL)
        expected_size = probabilities @ np.broadcast_to(payoff_size, shape)
        return np.where(is_feasible, worth, np.nan), expected_size

    def _after_shocks(
        self, known: Values, following: Values, shocks: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Return the next states times their shocks, held within their bounds.

        An absorbing state that began the period at its `min` stays there.
        """
        model = self.risk.model
        values = model.values().plus(known)
        states = {}
        for state in model.equations.states:
            low = evaluate_term(state.lower, values).value
            high = np.inf if state.upper is None else evaluate_term(state.upper, values).value
            shocked = np.clip(following[state.name] * shocks.get(state.name, 1.0), low, high)
            if state.absorbing:
                shocked = np.where(known[state.name] <= low, low, shocked)
            states[state.name] = shocked
        return states


def _held_at(controls: Values) -> Controls:
    """Return the policy that gives these `controls` whatever the stock."""
    return lambda _: controls
