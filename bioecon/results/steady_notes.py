"""The notes under a table of steady states: why each has its verdict, and what else was found."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bioecon.errors import joined, listing
from bioecon.model.model import Model
from bioecon.optimum.domain import dwindling_stocks
from bioecon.optimum.steady.study import Studies, Study
from bioecon.output.terminal import number
from bioecon.results.equilibria import describe_equilibria
from bioecon.results.result import Answer, Aside
from bioecon.results.verdicts import describe_destination
from bioecon.results.wording import describe, rounded

MOST_NOTES = 3  # of each sort, that brief output shows; the others are asides
MOST_VERBOSE_NOTES = 8  # of each sort, that are made at all
MOST_RATES = 6  # that the note on a verdict lists; for more, it gives their range
_METHODS = {
    "closed form": "from closed forms (see `derive`)",
    "numeric": "numerically, from many starts",
}


def steady_notes(
    model: Model,
    studies: Studies,
    table: pd.DataFrame,
    varied: list[str],
    remarks: Mapping[str, Sequence[str]],
) -> Iterator[str]:
    """Yield the notes that follow the answer. The `remarks` are those of `remarks_by_case`."""
    each_study = [study for _, study in studies.by_case]
    case_count = len(each_study)
    yield from _extinct_draws_note(each_study)
    yield from _verdict_notes(model, table, varied, case_count)

    for position, remark in enumerate(list(remarks)[:MOST_VERBOSE_NOTES]):
        note = remark
        if case_count > 1:
            note = f"At discount {listing(remarks[remark], 4)}, {remark[0].lower()}{remark[1:]}"
        yield note if position < MOST_NOTES else Aside(note)

    methods = [words for name, words in _METHODS.items() if name in set(table["method"])]
    background = "" if varied else f" {describe_equilibria(model, studies.equilibria)}"
    yield Aside(f"Solved {' and '.join(methods)}.{background}")
    yield _completeness_note(model, each_study)


def _extinct_draws_note(studies: Sequence[Study]) -> Iterator[Answer]:
    """Yield the number of saved draws whose optimum is extinction, in the case with most of them.

    Nothing is yielded if there are none.
    """

    def extinct_draws(study: Study) -> int:
        return max((state.extinct_draws for state in study.states), default=0)

    worst = max(studies, key=extinct_draws)
    count = extinct_draws(worst)
    if count:
        opening = f"At a discount rate of {worst.rate:g} the" if len(studies) > 1 else "The"
        yield Answer(
            f"{opening} optimum is extinction in about {count:,} of the {worst.draws:,} saved "
            "draws, and the intervals include them."
        )


def _verdict_notes(
    model: Model, table: pd.DataFrame, varied: list[str], case_count: int
) -> list[str]:
    """Return a note for each group of rows that share a kind, a verdict and a reason.

    Brief output shows the first few whose verdict is not "optimal". The others are asides.
    """
    notes: list[str] = []
    shown = 0
    for (kind, verdict, why), rows in table.groupby(["kind", "verdict", "reason"], sort=False):
        where = _which_cases(table, rows, varied, case_count)
        has_others_of_its_kind = (table["kind"] == kind).sum() > case_count
        if len(rows) == 1 and not varied and has_others_of_its_kind:
            where += f" ({describe(model, rows.iloc[0])})"
        note = f"The {kind} steady state{where} is {verdict}. {why}"
        value_lost = rows["value_lost"].iloc[0]
        if len(rows) == 1 and 0 < value_lost < math.inf:
            note += f" Staying loses at least {rounded(value_lost)} in present value."
        if verdict != "optimal" and shown < MOST_NOTES:
            notes.append(note)
            shown += 1
        else:
            notes.append(Aside(note))
    if len(notes) > MOST_VERBOSE_NOTES:
        return [*notes[:MOST_VERBOSE_NOTES], Aside("Every row's reason is in `.table`.")]
    return notes


def _which_cases(
    table: pd.DataFrame, rows: pd.DataFrame, varied: list[str], case_count: int
) -> str:
    """Return words like " at discount 0.02, 0.04" for the cases of some `rows` of the table.

    There are none if only the rate is varied, and the rows cover every rate.
    """
    if varied and len(rows) == 1:
        row = rows.iloc[0]
        differing = [name for name in ("discount", *varied) if table[name].nunique() > 1]
        values = [f"{name} = {row[name]:g}" for name in differing or varied]
        return f" with {joined(values)}"
    if varied:
        return f" in {len(rows)} of the rows"
    rates = list(dict.fromkeys(rows["discount"]))
    if len(rates) == case_count:
        return ""
    if len(rates) > MOST_RATES:
        return f" at {len(rates)} rates from {min(rates):g} to {max(rates):g}"
    return f" at discount {listing((f'{rate:g}' for rate in rates), MOST_RATES)}"


def remarks_by_case(model: Model, studies: Studies) -> dict[str, list[str]]:
    """Return each remark that some case calls for, with labels like "0.05 r=0.3" of those cases."""
    remarks: dict[str, list[str]] = {}
    for changes, study in studies.by_case:
        values = [f"{name}={value:g}" for name, value in changes.items()]
        label = " ".join([f"{study.rate:g}", *values])
        for remark in dict.fromkeys(_remarks(model, study)):
            remarks.setdefault(remark, []).append(label)
    return remarks


def _remarks(model: Model, study: Study) -> Iterator[str]:
    """Yield what one case's rows do not show, such as its thresholds and where its optimum goes."""
    if stocks := dwindling_stocks(model):
        yield (
            f"The model runs down: nothing can raise {listing(stocks, 4)}, so a steady state shows "
            "only where a path may end. Use `optimize` for the path."
        )
    for state in study.states:
        if not state.point.isolated:
            yield "There is a whole range of steady states; only examples are shown."
        if state.lost_draws:
            yield (
                f"{state.lost_draws} of {study.draws} draws have no {state.point.kind} steady "
                "state like this one, and are left out of its intervals."
            )
    if isinstance(study.thresholds, str):
        yield f"The thresholds between the optimal steady states were not found: {study.thresholds}"
    else:
        for skiba in study.thresholds:
            yield (
                f"The optimum goes to {rounded(skiba.below, 4)} from below a threshold (a Skiba "
                f"point) of about {number(skiba.stock, 3)}, and to {rounded(skiba.above, 4)} from "
                "above it."
            )
    if study.failure:
        yield f"The optimal path from the initial stock was not found: {study.failure}"
    if destination := study.destination:
        course = describe_destination(model, destination)
        if destination.kind == "steady" and destination.point:
            course += f" ({describe(model, destination.point.values)})"
        yield f"From the initial stock the optimum {course}."


def _completeness_note(model: Model, studies: Sequence[Study]) -> str:
    """Return the range in which every case's list is proved complete, or say that one is not.

    There can be a proof only for a model with one state and one control.
    """
    boxes = [study.complete_within for study in studies if study.complete_within is not None]
    if len(boxes) < len(studies):
        return "The list is not proved complete, so the search may have missed a steady state."
    # Each box is [low or high, state or control]. These are the ends of their intersection.
    state_low, _ = np.max(boxes, axis=0)[0]
    state_high, control_high = np.min(boxes, axis=0)[1]
    state, control = model.equations.variable_names
    return (
        f"The list is proved complete for {state} from {number(state_low, 2)} to "
        f"{number(state_high, 2)}, with {control} up to {number(control_high, 2)}."
    )
