"""Replacing a model's catches or surveys with those in a user's tables."""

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
    """Return the model with the catches in `source`, raised by any `loss` of animals not landed.

    `answers` are the user's options for the layout of the table. With no `source`, the model's own
    table is read again with them. A saved model is carried forward through the new catches, and
    any other goes back to its start.
    """
    model.need_control()
    section = model.spec.history
    columns = _columns_by_control(model, column)
    stated_controls = section.controls if section else None
    if source is None:
        history = model.need_history()
        layout = history.table.layout.but(answers)
        book = history.table.book
        if book and (columns or layout != history.table.layout):
            usual = None if model.own_history else stated_controls
            reread = records.read_history(read_table(book, layout), model.equations, columns, usual)
            history = replace(reread, hold_before=history.hold_before)
    else:
        if not isinstance(source, Table):
            source = read_table(source, default_layout(model).but(answers))
        history = records.read_history(source, model.equations, columns, stated_controls)
    history = with_losses(history, loss, loss_basis)
    if model.spec.estimates is not None:
        return carried_forward(model, history)
    model = replace(model.from_start(), own_history=history)
    if source is not None and model.start > history.data.index[0]:
        unused_catch = history.data.loc[: model.start - 1].to_numpy().sum()
        log.info(
            "The problem starts in %d, so earlier catches are not used (total %s).",
            model.start,
            number(unused_catch, 8),
        )
    return model


def default_layout(model: Model) -> Layout:
    """Return the layout in which a user's table of catches is read, before any options.

    A [history] section with no table of its own describes whichever table is given.
    """
    section = model.spec.history
    if section is None or section.file or section.data:
        return records.layout_of(None)
    return records.layout_of(section)


def _columns_by_control(model: Model, column: str | Mapping[str, str] | None) -> Mapping[str, str]:
    """Return the column chosen for each control. A bare name is allowed only with one control."""
    if not isinstance(column, str):
        return column or {}
    controls = model.equations.control_names
    if len(controls) > 1:
        raise InputError(
            "the model has several controls. Say whose column this is, like "
            f'`column={{"{controls[0]}": "{column}"}}`, or `column={{"{TOTAL}": "{column}"}}` if '
            "it is their total."
        )
    return {records.catch_key(model.equations): column}


def with_surveys(
    model: Model,
    sources: Sequence[Source | Table],
    columns: Sequence[str],
    absolute: Sequence[str],
    errors: Source | Table | None,
    answers: Mapping[str, Any],
    zeros: str | None = None,
) -> Model:
    """Return the model with the surveys in `sources`, or else those in its table of catches.

    `columns` picks among them, `absolute` names those that count the whole stock, and `errors` is
    a table of their CVs. `answers` are the user's options for the layout of the tables. If `zeros`
    is all that is given, it applies to the surveys that the problem declares.
    """
    if zeros not in (None, "skip"):
        raise unknown("`zeros` choice", str(zeros), ["skip"])
    layout = Layout().but(answers)
    given = list(sources)
    if errors is not None:
        given.append(errors)
    if layout.missing or layout.repeated:
        log.info("`missing` and `repeated` are for catches: surveys are never filled in or added.")
    if not given and replace(layout, missing=None, repeated=None) != Layout():
        raise InputError(
            "these options describe a table of surveys. Give one with `with_surveys()`."
        )
    if zeros and model.spec.surveys and not (given or columns or absolute):
        return _with_zeros_skipped(model)
    # The files are read together, because an option need only suit one of them.
    files = [source for source in given if not isinstance(source, Table)]
    from_files = iter(read_tables([(file, layout, "index") for file in files]))
    tables = [source if isinstance(source, Table) else next(from_files) for source in given]
    cvs = None if errors is None else tables.pop()
    beside_catches = not sources
    if beside_catches:
        tables = [model.need_history().table]
    surveys = read_survey_tables(tables, columns, absolute, cvs, beside_catches, bool(zeros))
    return replace(model, own_surveys=surveys)


def _with_zeros_skipped(model: Model) -> Model:
    """Return the model with the surveys that its problem declares read again, without zeros."""
    sections = {
        name: section.model_copy(update={"zeros": "skip"})
        for name, section in model.spec.surveys.items()
    }
    file = ProblemFile(model.spec.model_copy(update={"surveys": sections}), model.name)
    return replace(model, own_surveys=file.surveys)
