"""The result of `policy`: controls, values and shadow prices as functions of the state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.errors import listing
from bioecon.optimum.bellman.solver import Bellman
from bioecon.output.terminal import SCREEN_ROWS, View, number, selected
from bioecon.policy.solved import SolvedPolicy
from bioecon.policy.verification import PolicySimulation
from bioecon.results.result import VERBOSE_ROWS, Answer, Aside, Caution, Figure, Result
from bioecon.results.wording import amount, levels, rounded

PRICE_DIGITS = 6  # significant figures of a typical shadow price, beyond which a price is noise
LEAST_EFFECT = 1e-3  # the smallest relative change in a control that is put down to risk


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PolicyFunction(Result):
    """The best controls at each stock, or the value of a rule, as `Problem.policy` returns them.

    `table` has a row for each point, with the states, the controls, the `value` from there on, and
    each shadow price as `shadow_<state>`. Its `error` is the estimated relative error of the value
    or of a control, whichever is larger.

    `details` has these tables.

    - `summary` sets the `value` of the initial stock beside the mean that `simulated` runs earn. It
      also has the errors, and the chance of collapse, `p_collapse`.
    - `distribution` has the mean and percentiles of each quantity in the late years of those runs.
    - `risk`, if there are shocks, sets each control beside the best one without them.

    `passed` is false if the simulated runs do not earn the value.
    """

    _bellman: Bellman
    _without_shocks: Bellman | None  # the best policy under certainty, if there are shocks
    _simulation: PolicySimulation

    def _views(self, verbose: bool) -> list[View]:
        """Return the table, and if `verbose` the distribution that shocks lead to."""
        stage = self._bellman.feedback.stage
        table = self.table
        # A price is a difference of values, so its last digits are noise.
        typical_value = self._bellman.typical[-1]
        for name, typical_stock in zip(stage.model.equations.state_names, stage.scales.states):
            magnitude = int(np.log10(typical_value / typical_stock) // 1)
            prices = table[f"shadow_{name}"].round(PRICE_DIGITS - 1 - magnitude)
            table[f"shadow_{name}"] = prices + 0.0  # which turns -0 into 0
        views = [selected(table, VERBOSE_ROWS if verbose else SCREEN_ROWS, "states")]
        if stage.is_random and verbose:
            when = "In the last years" if stage.horizon else "In the long run"
            variables = self._details["distribution"].iloc[1:]  # the first row is the abundance
            views.append(View(variables, f"{when}: means and percentiles", mixed=True))
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import feedback as plots

        return plots.policy(self.title, self._bellman, self._without_shocks, self._simulation.late)


def policy(solved: SolvedPolicy) -> PolicyFunction:
    """Return a solution of Bellman's equation as a result, with the simulation that checks it."""
    model = solved.risk.model
    bellman = solved.bellman
    stage = bellman.feedback.stage
    simulation = solved.followed
    summary = {
        "value": simulation.value,
        "simulated": simulation.earned,
        "simulated_error": simulation.error,
        "value_error": bellman.value_error,
        "control_error": bellman.control_error,
        "p_collapse": solved.p_collapse,
    }
    details = {"summary": pd.DataFrame([summary]), "distribution": simulation.distribution}
    notes = [*_warnings(bellman, simulation), *_findings(solved)]
    if solved.no_comparison:
        notes.append(f"There is no policy without shocks to compare with: {solved.no_comparison}")
    if solved.effect_of_risk is not None:
        details["risk"] = solved.effect_of_risk
        notes.append(_effect_of_risk(solved.effect_of_risk, model.equations.control_names))
    notes.extend(_assumption_notes(solved))
    span = f"over {stage.time.whole_years(stage.horizon):,} years" if stage.horizon else "for ever"
    subject = "the value of a rule" if solved.is_rule else "the best policy"
    return PolicyFunction(
        title=f"{model.title}: {subject} {span}",
        _table=solved.table,
        notes=tuple(notes),
        _details=details,
        passed=simulation.agrees,
        _bellman=bellman,
        _without_shocks=solved.without_shocks,
        _simulation=simulation,
    )


def _warnings(bellman: Bellman, simulation: PolicySimulation) -> Iterator[Caution]:
    """Yield a warning if the simulation disagrees, the grid is too coarse or a limit is broken."""
    if not simulation.agrees:
        yield Caution("following the policy does not earn its value, so neither can be trusted.")
    if bellman.value_error > bellman.aim or bellman.control_error > bellman.aim:
        yield Caution(
            f"the finest grid does not reach the usual relative error of {bellman.aim:g}. See each "
            "row's error."
        )
    if simulation.breached:
        yield Caution(
            f"in {simulation.breached:.1%} of the simulated years no choice keeps every "
            "constraint. The policy then comes as near as it can."
        )


def _findings(solved: SolvedPolicy) -> Iterator[str]:
    """Yield the value and the first controls, what the simulation shows, and the errors."""
    bellman = solved.bellman
    simulation = solved.followed
    stage = bellman.feedback.stage
    model = stage.model
    start = dict(zip(model.equations.control_names, solved.first_controls))
    start["value"] = simulation.value
    yield Answer(
        f"From the initial stock the value is {amount(model, 'value', start)}, starting with "
        f"{levels(model, start, model.equations.controls)}."
    )

    earned = rounded(simulation.earned, 4)
    if stage.is_random:
        earned += (
            f", with a standard error of {number(simulation.error, 2)} "
            f"({len(simulation.lowest):,} runs, seed {solved.seed})"
        )
    yield f"Following the policy earns {earned}."

    collapse = f"below {solved.collapse:.0%} of its unfished size within {simulation.years:,} years"
    if stage.is_random and np.isfinite(solved.p_collapse):
        percent = 100 * solved.p_collapse
        yield Answer(f"The stock falls {collapse} in {percent:.3g}% of the simulated runs.")
    elif solved.p_collapse == 1:
        yield Answer(f"The stock falls {collapse}.")

    errors = f"{bellman.value_error:.1g} in the value"
    if stage.size:  # there are controls to choose, as there are not under a rule
        errors += f" and {bellman.control_error:.1g} in the controls"
    nodes = " by ".join(map(str, bellman.feedback.operator.grid.shape))
    yield Aside(
        f"Relative errors, estimated between the {nodes} nodes at states that the stock visits: "
        f"{errors}."
    )


def _effect_of_risk(table: pd.DataFrame, controls: Sequence[str]) -> str:
    """Return a sentence on how far each control in the table `risk` is from that without shocks."""
    moves = []
    for name in controls:
        # Where a harvest is just starting, the least shift is a large share of it. So the states at
        # which the control is under a third of its mean are left out.
        sizes = table[[name, f"{name}_certain"]].abs().max(axis=1)
        change = table.loc[sizes >= sizes.mean() / 3, f"{name}_change"]
        if change.abs().max() >= LEAST_EFFECT:
            low = f"{change.min():+z.1%}"
            high = f"{change.max():+z.1%}"
            span = low if low == high else f"{low} to {high}"
            moves.append(f"{name} by {span}")
    if not moves:
        return (
            f"At these states, risk moves no control by {LEAST_EFFECT:.1%} from the policy without "
            "shocks."
        )
    return f"At these states, risk moves {listing(moves)} from the policy without shocks."


def _assumption_notes(solved: SolvedPolicy) -> Iterator[str]:
    """Yield how the table is to be read, and what parts of the problem it leaves out."""
    risk = solved.risk
    model = risk.model
    stage = solved.bellman.feedback.stage
    if solved.is_rule:
        yield "A shadow price here is an accounting price: what one more unit adds under the rule."
    elif stage.time.is_continuous:
        if stage.time.steps > 1 or not stage.is_random:
            yield (
                f"Controls are held for 1/{stage.time.steps} year at a time, and the table "
                "corrects for that to first order. The errors leave out what remains."
            )
        else:
            yield "Shocks fall once a year, and so the controls are set once a year and held."
    if stage.horizon:
        yield "The table is for the first year. The policy changes as the end comes nearer."
    elif model.equations.scrap is not None:
        yield "The scrap value is not used, as there is no end."
    unasked = [name for name in model.equations.state_names if name not in solved.asked_states]
    if solved.asked_states and unasked:
        yield f"`at` leaves {listing(unasked)} at the initial stock."

    left_out = []
    if risk.observation_sd:
        left_out.append("observation error")
    if risk.parameters:
        left_out.append("uncertain parameters")
    if model.saved_draws() is not None:
        left_out.append("saved draws")
    if left_out:
        yield (
            "This takes the stock and the stated parameters as known, and leaves out the "
            f"{' and '.join(left_out)}. `scenarios` and `tune` include them."
        )
