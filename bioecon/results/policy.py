"""The `policy` result: controls, values and shadow prices as functions of the state."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import BioeconError, listing
from bioecon.model.expression import Text
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.model.shocks import Risk, certain, read_risk
from bioecon.model.variables import read_key
from bioecon.optimum.bellman.solver import Bellman, solve
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.request import Horizon
from bioecon.output.terminal import SCREEN, View, number, selected
from bioecon.policy.functions import (
    Followed,
    followed,
    need_a_value,
    points_at,
    spread_points,
    stage_for,
    tabulated,
    with_trends,
)
from bioecon.policy.zones import read_collapse, reference_size
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.wording import amount, levels, rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PolicyFunction(Result):
    """A row for each state. `details` has the `summary`, the `distribution` and the `risk`."""

    _found: Bellman
    _certain: Bellman | None
    _followed: Followed

    def _views(self, verbose: bool) -> list[View]:
        stage = self._found.feedback.stage
        table = self.table
        # A price is a difference of values, so its last digits are noise.
        for name, size in zip(stage.model.equations.state_names, stage.scales.states):
            decimals = 5 - int(np.log10(self._found.typical[-1] / size) // 1)
            table[f"shadow_{name}"] = table[f"shadow_{name}"].round(decimals) + 0.0
        views = [selected(table, 60 if verbose else SCREEN, "states")]
        if stage.is_random and verbose:
            when = "In the last years" if stage.horizon else "In the long run"
            table = self._details["distribution"].iloc[1:]
            views.append(View(table, f"{when}: means and percentiles", mixed=True))
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import feedback as plots

        return plots.policy(self.title, self._found, self._certain, self._followed.late)


def policy(
    model: Model,
    at: Mapping[str, Numbers] | None = None,
    horizon: Horizon = None,
    rule: str | Mapping[str, Text] | None = None,
    constraints: Sequence[str] = (),
    seed: int = 0,
    collapse: Text = 0.1,
) -> PolicyFunction:
    risk = read_risk(model)
    seed = limits.seed(seed)
    collapse = read_collapse(model, collapse)
    named = [read_key(str(name).replace(" ", ""))[0] for name in at or ()]

    def stage_of(other: Model) -> Stage:
        return stage_for(replace(risk, model=other), horizon, rule, constraints, named)

    stage = stage_of(model)
    if rule is not None:
        need_a_value(risk, stage, rule, seed)
    asked = points_at(stage, at) if at else None
    found = solve(stage, asked)
    x = spread_points(found) if asked is None else asked
    table = tabulated(found, x)
    runs = followed(found, seed)
    reference = reference_size(model)
    table = with_trends(table, found, x, stage_of)
    chance = np.nan if np.isnan(reference) else float(np.mean(runs.lowest < collapse * reference))
    summary = {"value": runs.value, "simulated": runs.earned, "simulated_error": runs.error}
    summary |= {"value_error": found.value_error, "control_error": found.control_error}
    details = {
        "summary": pd.DataFrame([summary | {"p_collapse": chance}]),
        "distribution": runs.distribution,
    }
    notes = [*_doubts(found, runs), *_findings(found, runs, seed, chance, collapse)]
    plain = None
    if stage.is_random and rule is None:
        try:
            plain = solve(stage_for(certain(model), horizon, None, constraints, stage.names), asked)
        except BioeconError as error:
            notes.append(f"There is no policy without shocks to compare with: {error}")
        else:
            details["risk"] = _beside_certain(table, plain, x)
            notes.append(_effect_of_risk(details["risk"], model.equations.control_names))
    span = f"over {stage.time.whole_years(stage.horizon):,} years" if stage.horizon else "for ever"
    subject = "the best policy" if rule is None else "the value of a rule"
    return PolicyFunction(
        title=f"{model.title}: {subject} {span}",
        _table=table,
        notes=(*notes, *_scope(risk, found, at or {}, rule is not None)),
        _details=details,
        passed=runs.agrees,
        _found=found,
        _certain=plain,
        _followed=runs,
    )


def _beside_certain(table: pd.DataFrame, plain: Bellman, x: np.ndarray) -> pd.DataFrame:
    stage = plain.feedback.stage
    columns = dict(zip(stage.names, x))
    for name, values in zip(
        stage.model.equations.control_names, plain.feedback.decision(x).controls
    ):
        risky = table[name].to_numpy()
        size = np.where(values != 0, np.abs(values), np.abs(risky))
        change = (risky - values) / np.where(size > 0, size, 1)
        columns |= {name: risky, f"{name}_certain": values, f"{name}_change": change}
    return pd.DataFrame(columns)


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


def _doubts(found: Bellman, runs: Followed) -> Iterator[Caution]:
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


def _findings(
    found: Bellman, runs: Followed, seed: int, chance: float, collapse: float
) -> Iterator[str]:
    random = found.feedback.stage.is_random
    grid = found.feedback.operator.grid
    sample = f", with a standard error of {number(runs.error, 2)}"
    sample += f" ({len(runs.lowest):,} runs, seed {seed})"
    stage = found.feedback.stage
    model = stage.model
    first = found.feedback.decision(stage.start[:, None]).controls[:, 0]
    row = dict(zip(model.equations.control_names, first)) | {"value": runs.value}
    yield Answer(
        f"From the initial stock the value is {amount(model, 'value', row)}, starting with "
        f"{levels(model, row, model.equations.controls)}."
    )
    yield f"Following the policy earns {rounded(runs.earned, 4)}{sample * random}."
    event = f"below {collapse:.0%} of its unfished size within {runs.years:,} years"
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


def _scope(risk: Risk, found: Bellman, at: Mapping[str, Numbers], ruled: bool) -> Iterator[str]:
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
