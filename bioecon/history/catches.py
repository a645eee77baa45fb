"""Giving a model other catches or surveys than its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bioecon.errors import InputError, unknown
from bioecon.history.losses import Loss, with_losses
from bioecon.history.saved import carried_forward
from bioecon.model import records
from bioecon.model.model import Model, ProblemFile
from bioecon.model.records import TOTAL
from bioecon.model.surveys import read_survey_tables
from bioecon.output.terminal import number
from bioecon.tables.book import Source
from bioecon.tables.layout import Layout
from bioecon.tables.reader import read_table, read_tables
from bioecon.tables.table import Table
from bioecon.tables.text import log


def with_catches(
    model: Model,
    source: Source | Table | None,
    column: str | Mapping[str, str] | None,
    loss: Loss,
    loss_basis: str | None,
    answers: Mapping[str, Any],
) -> Model:
    """With no `source`, the model's own table is read again with these `answers`."""
    model.need_control()
    stated = model.spec.history
    chosen = _by_control(model, column)
    if source is None:
        history = model.need_history()
        layout = history.table.layout.but(answers)
        book = history.table.book
        if book and (chosen or layout != history.table.layout):
            usual = None if model.own_history or not stated else stated.controls
            again = records.read_history(read_table(book, layout), model.equations, chosen, usual)
            history = replace(again, hold_before=history.hold_before)
    else:
        if not isinstance(source, Table):
            source = read_table(source, default_layout(model).but(answers))
        usual = stated.controls if stated else None
        history = records.read_history(source, model.equations, chosen, usual)
    history = with_losses(history, loss, loss_basis)
    if model.spec.estimates is not None:
        return carried_forward(model, history)
    model = replace(model.from_start(), own_history=history)
    if source is not None and model.start > history.data.index[0]:
        earlier = number(history.data.loc[: model.start - 1].to_numpy().sum(), 8)
        log.info(
            "The problem starts in %d, so earlier catches are not used (total %s).",
            model.start,
            earlier,
        )
    return model


def default_layout(model: Model) -> Layout:
    """A [history] section with no table of its own describes whichever table is given."""
    stated = model.spec.history
    return records.layout_of(None if stated is None or stated.file or stated.data else stated)


def _by_control(model: Model, column: str | Mapping[str, str] | None) -> Mapping[str, str]:
    controls = model.equations.control_names
    if isinstance(column, str) and len(controls) > 1:
        raise InputError(
            "the model has several controls. Say whose column this is, like "
            f'`column={{"{controls[0]}": "{column}"}}`, or `column={{"{TOTAL}": "{column}"}}` if '
            "it is their total."
        )
    return {records.catch_key(model.equations): column} if isinstance(column, str) else column or {}


def with_surveys(
    model: Model,
    sources: Sequence[Source | Table],
    columns: Sequence[str],
    absolute: Sequence[str],
    errors: Source | Table | None,
    answers: Mapping[str, Any],
    zeros: str | None = None,
) -> Model:
    if zeros not in (None, "skip"):
        raise unknown("`zeros` choice", str(zeros), ["skip"])
    layout = Layout().but(answers)
    given = [*sources, *([] if errors is None else [errors])]
    if layout.missing or layout.repeated:
        log.info("`missing` and `repeated` are for catches: surveys are never filled in or added.")
    if not given and replace(layout, missing=None, repeated=None) != Layout():
        raise InputError(
            "these options describe a table of surveys. Give one with `with_surveys()`."
        )
    if zeros and model.spec.surveys and not (given or columns or absolute):
        return _with_zeros_skipped(model)
    unread = iter(read_tables([(s, layout, "index") for s in given if not isinstance(s, Table)]))
    tables = [source if isinstance(source, Table) else next(unread) for source in given]
    cvs = None if errors is None else tables.pop()
    beside = not sources
    tables = tables or [model.need_history().table]
    surveys = read_survey_tables(tables, columns, absolute, cvs, beside, bool(zeros))
    return replace(model, own_surveys=surveys)


def _with_zeros_skipped(model: Model) -> Model:
    """With the problem's own surveys read again."""
    skipping = {
        name: section.model_copy(update={"zeros": "skip"})
        for name, section in model.spec.surveys.items()
    }
    file = ProblemFile(model.spec.model_copy(update={"surveys": skipping}), model.name)
    return replace(model, own_surveys=file.surveys)
