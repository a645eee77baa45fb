"""The `policy` result: controls, values and shadow prices as functions of the state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.errors import listing
from bioecon.model.shocks import Risk
from bioecon.optimum.bellman.solver import Bellman
from bioecon.output.terminal import SCREEN_ROWS, View, number, selected
from bioecon.policy.solved import SolvedPolicy
from bioecon.policy.verification import (
    PolicySimulation,
)
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.wording import amount, levels, rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PolicyFunction(Result):
    """A row for each state. `details` has the `summary`, the `distribution` and the `risk`."""

    _found: Bellman
    _certain: Bellman | None
    _followed: PolicySimulation

    def _views(self, verbose: bool) -> list[View]:
        stage = self._found.feedback.stage
        table = self.table
        # A price is a difference of values, so its last digits are noise.
        for name, size in zip(stage.model.equations.state_names, stage.scales.states):
            decimals = 5 - int(np.log10(self._found.typical[-1] / size) // 1)
            table[f"shadow_{name}"] = table[f"shadow_{name}"].round(decimals) + 0.0
        views = [selected(table, 60 if verbose else SCREEN_ROWS, "states")]
        if stage.is_random and verbose:
            when = "In the last years" if stage.horizon else "In the long run"
            table = self._details["distribution"].iloc[1:]
            views.append(View(table, f"{when}: means and percentiles", mixed=True))
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import feedback as plots

        return plots.policy(self.title, self._found, self._certain, self._followed.late)


def policy(solved: SolvedPolicy) -> PolicyFunction:
    """Put a policy function into words."""
    model = solved.risk.model
    bellman = solved.bellman
    stage = bellman.feedback.stage
    runs = solved.followed
    summary = {
        "value": runs.value,
        "simulated": runs.earned,
        "simulated_error": runs.error,
        "value_error": bellman.value_error,
        "control_error": bellman.control_error,
        "p_collapse": solved.p_collapse,
    }
    details = {"summary": pd.DataFrame([summary]), "distribution": runs.distribution}
    notes = [*_doubts(bellman, runs), *_findings(solved)]
    if solved.no_comparison:
        notes.append(f"There is no policy without shocks to compare with: {solved.no_comparison}")
    if solved.effect_of_risk is not None:
        details["risk"] = solved.effect_of_risk
        notes.append(_effect_of_risk(solved.effect_of_risk, model.equations.control_names))
    span = f"over {stage.time.whole_years(stage.horizon):,} years" if stage.horizon else "for ever"
    subject = "the value of a rule" if solved.is_rule else "the best policy"
    return PolicyFunction(
        title=f"{model.title}: {subject} {span}",
        _table=solved.table,
        notes=(*notes, *_scope(solved.risk, bellman, solved.asked_states, solved.is_rule)),
        _details=details,
        passed=runs.agrees,
        _found=bellman,
        _certain=solved.without_shocks,
        _followed=runs,
    )


def _effect_of_risk(table: pd.DataFrame, controls: Sequence[str]) -> str:
    moves = []
    for name in controls:
        # Where a harvest is just starting, the least shift is a large share of it.
        sizes = table[[name, f"{name}_certain"]].abs().max(axis=1)
        change = table.loc[sizes >= sizes.mean() / 3, f"{name}_change"]
        if change.abs().max() >= 1e-3:
            ends = dict.fromkeys(f"{end:+z.1%}" for end in (change.min(), change.max()))
            moves.append(f"{name} by {' to '.join(ends)}")
    if not moves:
        return "At these states, risk moves no control by 0.1% from the policy without shocks."
    return f"At these states, risk moves {listing(moves)} from the policy without shocks."


def _doubts(found: Bellman, runs: PolicySimulation) -> Iterator[Caution]:
    if not runs.agrees:
        yield Caution("following the policy does not earn its value, so neither can be trusted.")
    if found.value_error > found.aim or found.control_error > found.aim:
        yield Caution(
            f"the finest grid does not reach the usual relative error of {found.aim:g}. See each "
            "row's error."
        )
    if runs.breached:
        yield Caution(
            f"in {runs.breached:.1%} of the simulated years no choice keeps every constraint. "
            "The policy then comes as near as it can."
        )


def _findings(solved: SolvedPolicy) -> Iterator[str]:
    found = solved.bellman
    runs = solved.followed
    chance = solved.p_collapse
    random = found.feedback.stage.is_random
    grid = found.feedback.operator.grid
    sample = f", with a standard error of {number(runs.error, 2)}"
    sample += f" ({len(runs.lowest):,} runs, seed {solved.seed})"
    stage = found.feedback.stage
    model = stage.model
    row = dict(zip(model.equations.control_names, solved.first_controls)) | {"value": runs.value}
    yield Answer(
        f"From the initial stock the value is {amount(model, 'value', row)}, starting with "
        f"{levels(model, row, model.equations.controls)}."
    )
    yield f"Following the policy earns {rounded(runs.earned, 4)}{sample * random}."
    event = f"below {solved.collapse:.0%} of its unfished size within {runs.years:,} years"
    if random and np.isfinite(chance):
        yield Answer(f"The stock falls {event} in {100 * chance:.3g}% of the simulated runs.")
    elif chance == 1:
        yield Answer(f"The stock falls {event}.")
    controls = f" and {found.control_error:.1g} in the controls" * bool(found.feedback.stage.size)
    nodes = " by ".join(map(str, grid.shape))
    yield Aside(
        f"Relative errors, estimated between the {nodes} nodes at states that the stock visits: "
        f"{found.value_error:.1g} in the value{controls}."
    )


def _scope(risk: Risk, found: Bellman, at: Sequence[str], ruled: bool) -> Iterator[str]:
    stage = found.feedback.stage
    model = risk.model
    if ruled:
        yield "A shadow price here is an accounting price: what one more unit adds under the rule."
    if stage.time.is_continuous and not ruled:
        yield (
            f"Controls are held for 1/{stage.time.steps} year at a time, and the table corrects "
            "for that "
            "to first order. The errors leave out what remains."
            if stage.time.steps > 1 or not stage.is_random
            else "Shocks fall once a year, and so the controls are set once a year and held."
        )
    if stage.horizon:
        yield "The table is for the first year. The policy changes as the end comes nearer."
    elif model.equations.scrap is not None:
        yield "The scrap value is not used, as there is no end."
    if at and (others := [name for name in model.equations.state_names if name not in at]):
        yield f"`at` leaves {listing(others)} at the initial stock."
    unused = {
        "observation error": risk.observation_sd,
        "uncertain parameters": risk.parameters,
        "saved draws": model.saved_draws() is not None,
    }
    if names := [name for name, present in unused.items() if present]:
        yield (
            f"This takes the stock and the stated parameters as known, and leaves out the "
            f"{' and '.join(names)}. `scenarios` and `tune` include them."
        )
