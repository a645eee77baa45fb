"""The `optimize` result: optimal paths, and their spread over a saved fit's draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.dynamics.year import yearly_payoff
from bioecon.errors import InputError, quote
from bioecon.model.expression import Text
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.path import mesh
from bioecon.optimum.path.endless import Ending
from bioecon.optimum.path.flow import Switch
from bioecon.optimum.path.planner import Path, check_horizon
from bioecon.optimum.request import Horizon, Terminal, default_horizon, is_endless, output_step
from bioecon.optimum.steady.long_run import own_destination
from bioecon.optimum.steady.verdict import pulses_by_timing
from bioecon.optimum.sweep import Chain, Solved, sweep
from bioecon.output.terminal import SCREEN, View, number, selected, significant, thinned
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.verdicts import TIMING, course
from bioecon.results.wording import abridged, describe, levels, rounded, units_of, with_interval

_ERRORS = ("value_error", "state_error")
_REGIMES = {"min": "its min", "max": "its max", "between": "a value between its bounds"}
RUNAWAY = 1e5  # times a control's largest earlier value
MOST_SWITCHES = 4  # that a note names


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Result):
    """A row for each year with a decision. `details["summary"]` has one for each path."""

    _model: Model
    _varied: tuple[str, ...]
    _drawn: pd.DataFrame  # the table, or a continuous path more finely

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

    def _views(self, verbose: bool) -> list[View]:
        summary, most = self._details["summary"], 60 if verbose else SCREEN
        if len(summary) > 1:
            shown = summary.drop(columns=["starts", "failed_starts", "optimum"])
            shown = abridged(self._model, shown.rename(columns={"residual": "residual_error"}))
            caption = (
                f"One row for each path; `.table` gives every year. {units_of(self._model, shown)}"
            )
            return [
                View(shown if verbose else thinned(shown, most), caption, 1 + len(self._varied))
            ]
        table = abridged(self._model, self._table.drop(columns=["discount", *self._varied]))
        if "npv_lower" in summary:
            table = significant(table)
        view = selected(table, most)
        return [replace(view, caption=f"{view.caption} {units_of(self._model, table)}".strip())]

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        return plots.paths(self._model, self._drawn, self._varied)


def optimize(
    model: Model,
    discount: Numbers | None = None,
    horizon: Horizon = None,
    terminal: Terminal = "free",
    constraints: Sequence[str] = (),
    vary: Mapping[str, Numbers] | None = None,
    step: Text | None = None,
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
    length = output_step(model, step, years)
    solved = sweep(model, rates, changes, Chain(years, terminal, constraints))
    return optimum_of(model, solved, [change for change in changes for _ in rates], length)


def optimum_of(
    model: Model, solved: Sequence[Solved], labels: Sequence[Mapping[str, float]], step: float = 1
) -> Optimum:
    paths, states = [one.path for one in solved], model.equations.state_names
    if any(path.values.keys() != paths[0].values.keys() for path in paths):
        raise InputError(
            "the varied parameter changes the model's states. Run each value "
            "with `with_parameters()`."
        )
    keys = {"discount": [path.discount for path in paths]}
    keys |= {name: [label[name] for label in labels] for name in labels[0]}
    yearly = [_yearly(model, one, step, label) for one, label in zip(solved, labels)]
    lengths, time = [len(columns["year"]) for columns in yearly], model.time()
    table = {name: np.repeat(column, lengths) for name, column in keys.items()}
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
            **(
                {
                    "years": time.years(one.ending.years),
                    "period": one.ending.period
                    if one.ending.period < 2
                    else time.years(one.ending.period),
                }
                if one.ending
                else {}
            ),
            **(dict(zip(("npv_lower", "npv_upper"), one.spread.npv)) if one.spread else {}),
            **({name: getattr(one.path.flow, name) for name in _ERRORS} if one.path.flow else {}),
        }
        for one in solved
    ]
    summary = pd.concat([pd.DataFrame(keys), pd.DataFrame(rows)], axis=1)
    if model.equations.minimises:
        table.setdefault("cost", 0 - table["payoff"])
        summary["present_cost"] = 0 - summary["npv"]
    return Optimum(
        title=f"{model.title}: optimal path "
        + ("for ever" if solved[0].ending else f"over {paths[0].horizon // time.steps:,} years"),
        _table=pd.DataFrame(table),
        notes=tuple(_notes(model, solved, {name: column[0] for name, column in table.items()})),
        _details={"summary": summary}
        | (_switches(model, solved, keys) if time.is_continuous else {}),
        _model=model,
        _varied=tuple(labels[0]),
        _drawn=_finely(model, solved, keys, labels) if time.is_continuous else pd.DataFrame(table),
    )


def _yearly(
    model: Model, one: Solved, step: float, case: Mapping[str, float]
) -> dict[str, np.ndarray]:
    path = one.path
    times: np.ndarray = np.arange(path.horizon)
    columns = {"year": model.dates(path.horizon), **path.decided, "payoff": path.payoff}
    columns |= {f"shadow_{name}": prices + 0.0 for name, prices in path.shadows.items()}
    if path.flow:
        times = (
            times if step == 1 else np.arange(0, path.horizon - tolerances.MOMENT, step).round(9)
        )
        found, own = path.flow.at(times), model.varied(case)
        known = own.values().plus(own.inputs_at(times) | found)
        found |= {
            "year": model.first_year + times,
            "payoff": evaluate(yearly_payoff(own.equations), known) + 0 * times,
        }
        columns = {name: found[name] for name in columns}
    for name, ends in one.spread.values.items() if one.spread else ():
        columns[f"{name}_lower"], columns[f"{name}_upper"] = ends[:, times.astype(int)]
    return columns


def _finely(
    model: Model,
    solved: Sequence[Solved],
    keys: Mapping[str, list[float]],
    cases: Sequence[Mapping[str, float]],
) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {name: column[k] for name, column in keys.items()}
            | _yearly(model, one, one.path.horizon / 1000, case)
        )
        for k, (one, case) in enumerate(zip(solved, cases))
    ]
    return pd.concat(parts, ignore_index=True)


def _shown_switches(path: Path) -> list[Switch]:
    return (
        [one for one in path.flow.switches() if 1e-3 < one.time < path.horizon] if path.flow else []
    )


def _switches(
    model: Model, solved: Sequence[Solved], keys: Mapping[str, list[float]]
) -> dict[str, pd.DataFrame]:
    rows = [
        (*head, model.first_year + switch.time, *switch[1:])
        for one, head in zip(solved, zip(*keys.values()))
        for switch in _shown_switches(one.path)
    ]
    return {"switches": pd.DataFrame(rows, columns=[*keys, "year", *Switch._fields[1:]])}


def _timetable(model: Model, path: Path) -> Iterator[str]:
    found = [
        f"{one.control} goes from {_REGIMES[one.before]} to {_REGIMES[one.after]} in year "
        f"{model.first_year + one.time:.2f}"
        for one in _shown_switches(path)
    ]
    if found:
        more = " The table `switches` has the rest." * (len(found) > MOST_SWITCHES)
        yield f"{'; '.join(found[:MOST_SWITCHES])}.{more}"
    for name, time, amount in mesh.impulses(path.flow) if path.flow else ():
        if time < path.horizon:
            yield (
                f"{name} has no `max`, and is an impulse of {number(amount, 4)} in year "
                f"{model.first_year + time:.2f}; its rate there is only that over a short interval."
            )


def _accuracy(paths: Sequence[Path]) -> Iterator[str]:
    if not (flows := [path.flow for path in paths if path.flow]):
        return
    value, states = np.max([[getattr(flow, name) for name in _ERRORS] for flow in flows], axis=0)
    if np.isnan(value):
        yield "The mesh of the collocation was not refined, so its error is not known."
        return
    words = (
        f"the last refinement of the mesh changed the value by {max(value, 1e-15):.0e} of "
        "itself, and the "
        f"states by at most {max(states, 1e-15):.0e}."
    )
    is_rough = value > 10 * mesh.VALUE or states > 10 * mesh.STATES
    yield Caution(words) if is_rough else f"By collocation: {words}"


def _notes(model: Model, solved: Sequence[Solved], first: Mapping[str, float]) -> Iterator[str]:
    paths, spreads = [one.path for one in solved], [one.spread for one in solved if one.spread]
    word, sign = ("cost", -1) if model.equations.minimises else ("value", 1)
    unit = model.equations.unit("payoff")
    if len(paths) == 1:
        path, goes = paths[0], own_destination(model, paths[0])
        value = f"{number(sign * path.npv, 8)} {unit}".rstrip()
        if spreads:
            low, high = sorted(sign * spreads[0].npv)
            value = with_interval(sign * path.npv, low, high, unit)
        note = f"Present {word} {value} at a discount rate of {path.discount:g}."
        note += f" The path starts with {levels(model, first, model.equations.controls)}."
        if ending := solved[0].ending:
            note += f" {_after(model.time(), path, ending)}"
        elif goes and goes.kind in ("cycle", "extinction"):
            note += f" The optimum {course(model, goes)}."
        cycles = ending.period > 1 if ending else goes and goes.cycle
        if cycles and not path.is_global and pulses_by_timing(model, path.discount):
            note += f" {TIMING}"
        yield Answer(note)
        yield from _timetable(model, path)
    else:
        low, high = (rounded(end(sign * path.npv for path in paths), 4) for end in (min, max))
        yield Answer(
            f"Over {len(paths):,} paths, the present {word} runs from {low} to "
            + f"{high} {unit}".rstrip()
            + "."
        )
    if len(paths) > 1 and solved[0].ending:
        yield (
            "Present values are for ever. A path is given for its years, and then repeats with its "
            "period: 1 at a steady state, and 0 if it was not seen to repeat."
        )
    if solved[0].ending and model.equations.scrap is not None:
        yield "The scrap value is not used, as the path has no end."
    residual = max(path.residual for path in paths)
    quality = _quality(paths, bool(solved[0].ending))
    yield quality
    yield Aside(f"Largest residual of the current-value conditions: {residual:.1e}.")
    yield from _accuracy(paths)
    yield from list(dict.fromkeys(note for one in solved for note in _conditions(model, one)))[:6]
    if spreads:
        yield (
            f"Intervals hold 95% of the optima of {sum(s.draws for s in spreads)} saved draws, "
            f"each solved as if it were the truth; {sum(s.failed for s in spreads)} failed."
        )


def _after(time: Time, path: Path, ending: Ending) -> str:
    if ending.period == 1:
        return "That is for ever: the path has settled, and stays as in its last year."
    if ending.period:
        return (
            f"That is for ever: the last {time.years(ending.period):g} years are a cycle, "
            "which repeats."
        )
    return (
        "That is for ever. The path does not settle, and its first "
        f"{time.years(path.horizon):g} years are given."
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
    for control in (control for control in model.equations.controls if control.upper is None):
        *earlier, last = np.abs(one.path.values[control.name])
        if 0 < max(earlier, default=0) < last / RUNAWAY:
            yield Caution(
                f"{control.name} leaps to {last:.1g} at the end, where nothing may hold it back, "
                "so "
                "the value may have no maximum. Give it a `max`, or the stock a `scrap` value."
            )
    for broken in one.breaches:
        yield f"The initial stock breaks {quote(broken.text)}, which applies from the second year."
    for point, verdict in filter(None, [one.end]):
        yield (
            f"At {point.discount:g} the path ends at the {point.kind} steady state "
            f"{describe(model, point.values)} ({verdict.word})."
        )
