"""The `optimize` result: optimal paths, and their spread over a saved fit's draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.errors import InputError, quote
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.optimum.path.endless import Ending
from bioecon.optimum.path.planner import Path, check_horizon
from bioecon.optimum.request import Horizon, Terminal, default_horizon, is_endless
from bioecon.optimum.steady.long_run import own_destination
from bioecon.optimum.sweep import Chain, Solved, sweep
from bioecon.output.terminal import View, number, selected
from bioecon.results.result import Figure, Result
from bioecon.results.verdicts import course
from bioecon.results.wording import abridged, describe


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Result):
    """A row for each year with a decision. `details["summary"]` has one for each path."""

    _model: Model
    _varied: tuple[str, ...]

    @property
    def npv(self) -> float | pd.Series:
        """The present value: a number, or a Series when there are several paths."""
        summary = self._details["summary"]
        return (
            float(summary["npv"].iloc[0])
            if len(summary) == 1
            else summary.set_index(["discount", *self._varied])["npv"]
        )

    @property
    def residual(self) -> float:
        """The largest violation of the current-value optimality conditions, in scaled units."""
        return float(self._details["summary"]["residual"].max())

    def _views(self) -> list[View]:
        summary = self._details["summary"]
        if len(summary) > 1:
            shown = summary.drop(columns=["starts", "failed_starts", "optimum"])
            shown = abridged(self._model, shown.rename(columns={"residual": "residual_error"}))
            caption = "One row for each path; `.table` gives every year."
            return [View(shown, caption, keys=1 + len(self._varied))]
        table = self._table.drop(columns=["discount", *self._varied])
        return [selected(abridged(self._model, table))]

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        return plots.paths(self._model, self._table, self._varied)


def optimize(
    model: Model,
    discount: Numbers | None = None,
    horizon: Horizon = None,
    terminal: Terminal = "free",
    constraints: Sequence[str] = (),
    vary: Mapping[str, Numbers] | None = None,
) -> Optimum:
    rates, changes = model.sweep(discount, vary)
    years = (
        None
        if is_endless(model, horizon)
        else check_horizon(model, default_horizon(model, horizon), rates)
    )
    if years is None and terminal != "free":
        raise InputError(
            "a path for ever has no end to fix. Drop `terminal`, or give a `horizon` in years."
        )
    solved = sweep(model, rates, changes, Chain(years, terminal, constraints))
    return optimum_of(model, solved, [change for change in changes for _ in rates])


def optimum_of(
    model: Model, solved: Sequence[Solved], labels: Sequence[Mapping[str, float]]
) -> Optimum:
    paths, states = [one.path for one in solved], model.equations.state_names
    lengths = [path.horizon for path in paths]
    if any(path.values.keys() != paths[0].values.keys() for path in paths):
        raise InputError(
            "the varied parameter changes the model's states. Run each value "
            "with `with_parameters()`."
        )
    keys = {"discount": [path.discount for path in paths]}
    keys |= {name: [label[name] for label in labels] for name in labels[0]}
    table = {name: np.repeat(column, lengths) for name, column in keys.items()}
    yearly = [_yearly(one) for one in solved]
    for name in dict.fromkeys(name for columns in yearly for name in columns):
        table[name] = np.concatenate(
            [c.get(name, np.full(n, np.nan)) for c, n in zip(yearly, lengths)]
        )
    rows = [
        {
            "npv": one.path.npv,
            **{f"final_{name}": one.path.values[name][-1] for name in states},
            "optimum": "global" if one.path.is_global and not one.ending else "local",
            **{name: getattr(one.path, name) for name in ("residual", "starts", "failed_starts")},
            "grounds": "proved" if one.path.is_global and not one.ending else "evidence",
            **({"years": one.ending.years, "period": one.ending.period} if one.ending else {}),
            **(dict(zip(("npv_lower", "npv_upper"), one.spread.npv)) if one.spread else {}),
        }
        for one in solved
    ]
    summary = pd.concat([pd.DataFrame(keys), pd.DataFrame(rows)], axis=1)
    if model.equations.minimises:
        table.setdefault("cost", 0 - table["payoff"])
        summary["present_cost"] = 0 - summary["npv"]
    return Optimum(
        title=f"{model.title}: optimal path "
        + ("for ever" if solved[0].ending else f"over {lengths[0]:,} years"),
        _table=pd.DataFrame(table),
        notes=tuple(_notes(model, solved)),
        _details={"summary": summary},
        _model=model,
        _varied=tuple(labels[0]),
    )


def _yearly(one: Solved) -> dict[str, np.ndarray]:
    path = one.path
    columns = {
        "year": path.first_year + np.arange(path.horizon),
        **path.decided,
        "payoff": path.payoff,
    }
    columns |= {f"shadow_{name}": prices + 0.0 for name, prices in path.shadows.items()}
    for name, ends in one.spread.values.items() if one.spread else ():
        columns[f"{name}_lower"], columns[f"{name}_upper"] = ends
    return columns


def _notes(model: Model, solved: Sequence[Solved]) -> Iterator[str]:
    paths, spreads = [one.path for one in solved], [one.spread for one in solved if one.spread]
    if len(paths) == 1:
        path, goes = paths[0], own_destination(model, paths[0])
        word, sign = ("cost", -1) if model.equations.minimises else ("value", 1)
        note = (
            f"Present {word} {number(sign * path.npv, 8)} at a discount rate of {path.discount:g}."
        )
        if ending := solved[0].ending:
            note += f" {_after(path, ending)}"
        elif goes and goes.kind in ("cycle", "extinction"):
            note += f" The optimum {course(model, goes)}."
        if spreads:
            note += " Its 95% interval is {} to {}.".format(
                *map(number, sorted(sign * spreads[0].npv))
            )
        yield note
    elif solved[0].ending:
        yield (
            "Present values are for ever. A path is given for its years, and then repeats with its "
            "period: 1 at a steady state, and 0 if it was not seen to repeat."
        )
    if solved[0].ending and model.equations.scrap is not None:
        yield "The scrap value is not used, as the path has no end."
    residual = max(path.residual for path in paths)
    quality = _quality(paths, bool(solved[0].ending))
    yield f"{quality} Largest residual of the current-value conditions: {residual:.1e}."
    yield from list(dict.fromkeys(note for one in solved for note in _conditions(model, one)))[:6]
    if spreads:
        yield (
            f"Intervals hold 95% of the optima of {sum(s.draws for s in spreads)} saved draws, "
            f"each solved as if it were the truth; {sum(s.failed for s in spreads)} failed."
        )


def _after(path: Path, ending: Ending) -> str:
    if ending.period == 1:
        return "That is for ever: the path has settled, and stays as in its last year."
    if ending.period:
        return f"That is for ever: the last {ending.period} years are a cycle, which repeats."
    return (
        f"That is for ever. The path does not settle, and its first {path.horizon} years are given."
    )


def _quality(paths: Sequence[Path], endless: bool) -> str:
    local = [path for path in paths if not path.is_global]
    if not local and endless:
        return "Evidence: the path is cut from a long program whose optimum is proved."
    if not local:
        return "The program is proved concave at these shadow prices, so the optimum is global."
    where = f" for {len(local)} of the {len(paths)} paths" * (len(local) < len(paths))
    grid = ", one from a search over a grid of all stocks" * all(path.by_grid for path in local)
    failed = sum(path.failed_starts for path in local)
    return (
        f"The program is not proved concave{where}, so this is evidence, not proof: the best "
        f"local optimum from {max(path.starts for path in local)} starts{grid}."
    ) + f" Ipopt did not converge from {failed} of them." * bool(failed)


def _conditions(model: Model, one: Solved) -> Iterator[str]:
    for broken in one.breaches:
        yield f"The initial stock breaks {quote(broken.text)}, which applies from the second year."
    for point, verdict in filter(None, [one.end]):
        yield (
            f"At {point.discount:g} the path ends at the {point.kind} steady state "
            f"{describe(model, point.values)} ({verdict.word})."
        )
