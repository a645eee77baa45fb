"""This module writes the report as one HTML file.

That needs no network or other file, and can be read without scripts.
"""

import base64
import hashlib
import platform
import re
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from bioecon import limits
from bioecon.model.model import SAVED, Model
from bioecon.model.portable import as_toml, document_of, estimates_of
from bioecon.output.files import PathLike, check_writable, reading, write_whole
from bioecon.output.terminal import Spelling, View
from bioecon.report.formulas import bracket_font, formulas
from bioecon.report.sections import (
    DISCOUNTING,
    PATH,
    POLICIES,
    QUOTA,
    STEADY_STATES,
    Analyses,
    Section,
)
from bioecon.report.slider import HEIGHT, WIDTH
from bioecon.results.assessment import Assessment
from bioecon.results.labels import in_words
from bioecon.results.plots import figures
from bioecon.results.result import Answer, Aside, Caution, Result, html_table
from bioecon.version import __version__
from bioecon.workers import doing

_HERE = Path(__file__).parent
# The sections that come first, as they are what a manager asks about.
_FIRST = [POLICIES, QUOTA, PATH, STEADY_STATES, DISCOUNTING]
_MOST_VARIABLES_EXPLAINED = 12  # above the model's equations


def _prose(text: str, spell: Spelling) -> Markup:
    """Return a message as HTML, in which what it has in backticks is code."""
    parts = spell(text).split("`")
    return Markup().join(
        Markup("<code>{}</code>").format(part) if k % 2 else part for k, part in enumerate(parts)
    )


@doing("Drawing the report's figures and tables")
def _section_fields(model: Model, section: Section) -> dict[str, Any]:
    """Return what the template reads of a section: its own fields, and four from its result.

    They are the `answer`, the `picture` as a PNG in base 64, the brief tables and plain notes as
    `parts`, and the verbose tables and asides as `more`, which the reader can unfold.
    """
    fields = {**vars(section), "answer": "", "picture": "", "parts": [], "more": []}
    result = section.result
    if result is None:
        return fields
    if section.drawn:
        fields["picture"] = base64.b64encode(figures.encode(result.plot(), "png")).decode()

    def as_html(view: View) -> Markup:
        caption = re.sub(r"; `\.table`[^.]*", "", view.caption)  # a page has no `.table`
        return Markup(html_table(replace(view, caption=caption), partial(in_words, model)))

    brief = [as_html(view) for view in result._views(False)]
    verbose = [as_html(view) for view in result._views(True)]
    further_tables = [table for table in verbose if table not in brief]
    plain_notes = [note for note in result.notes if type(note) is str]
    asides = [note for note in result.notes if isinstance(note, Aside)]
    return fields | {
        "answer": result._answer,
        "parts": [*brief, *plain_notes],
        "more": [*further_tables, *asides],
    }


def _advice(sections: list[Section]) -> list[str]:
    """Return the paragraphs of the one recommendation, which comes from comparing the policies."""
    results = {section.heading: section.result for section in sections}
    policies = results.get(POLICIES)
    if policies is None:
        return []
    has_replicates = "failed" in policies.table  # the column that counts those that failed
    if not has_replicates:
        return [policies._answer, "No uncertainty went into this, so its risk is not measured."]
    return [policies._answer]


def _findings(sections: list[Section], advice: list[str]) -> list[str]:
    """Return the sections' answers that belong on the first page, beside the `advice`."""
    is_advised = any(section.result and "advice" in section.result._details for section in sections)
    findings = []
    for section in sections:
        # Beside a recommended quota, another catch for the same year would only confuse.
        is_rival = is_advised and section.heading in (PATH, QUOTA)
        if section.result and section.is_finding and not is_rival:
            answer = section.result._answer
            if answer and answer not in advice:
                findings.append(answer)
    return findings


def _doubts(model: Model, sections: list[Section]) -> list[str]:
    """Return the warnings of an assessment's failed checks, of the model, and of each result.

    One that the model already carries from its saved estimates is not given again.
    """
    results = [section.result for section in sections if section.result]
    failures: list[str] = []
    for result in results:
        if isinstance(result, Assessment):
            failures += result._failures
    leading = [failure for failure in failures if SAVED + failure not in model.warnings]
    leading += model.warnings
    doubts = [doubt for result in results for doubt in result._doubts]
    return leading + [doubt for doubt in doubts if SAVED + doubt not in leading]


def _place(section: Section) -> int:
    """Return a section's place on the page. All that are not among the `_FIRST` share the last."""
    return _FIRST.index(section.heading) if section.heading in _FIRST else len(_FIRST)


def _status(section: Section) -> str:
    if section.failed:
        return "failed"
    return "done" if section.result else "left out"


def _problem_text(model: Model) -> str:
    """Return the problem as it was run, as TOML, with any change of starting point written in."""
    document = document_of(model)
    if model.elapsed:
        saved = model.spec.estimates
        method = saved.method if saved else "history"
        seed = saved.seed if saved else 0
        document["estimates"] = estimates_of(model, method, seed, model.warnings)
    else:
        for name, value in model.given.items():
            states = document.setdefault("states", {})
            states.setdefault(name, {})["initial"] = value
    return as_toml(document)


def _page(
    analyses: Analyses,
    advice: list[str],
    findings: list[str],
    doubts: list[str],
    seed: int,
    spell: Spelling,
) -> str:
    """Return the report's HTML, by filling the template."""
    model = analyses.model
    sections = analyses.sections
    parameters = pd.DataFrame(model.parameters.items(), columns=["parameter", "value"])
    labelled = [
        variable for variable in model.equations.variables if variable.label != variable.name
    ]
    script = (_HERE / "slider.js").read_text(encoding="utf-8")
    # The page's security policy lets only the script with this hash run.
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["prose"] = partial(_prose, spell=spell)
    template = environment.from_string((_HERE / "report.html").read_text(encoding="utf-8"))
    return template.render(
        title=model.title,
        source=model.spec.source,
        warnings=[Caution(doubt) for doubt in dict.fromkeys(doubts)],
        advice=advice,
        findings=findings,
        sections=[_section_fields(model, section) for section in sorted(sections, key=_place)],
        commands=[section.command.replace("FILE", "problem.toml") for section in sections],
        slider=analyses.slider,
        size=(WIDTH, HEIGHT),
        script=Markup(script),
        script_hash=script_hash,
        font=bracket_font(),
        equations=formulas(model),
        variables=labelled[:_MOST_VARIABLES_EXPLAINED],
        parameters=Markup(html_table(View(parameters, mixed=True))) if len(parameters) else "",
        problem=_problem_text(model),
        versions={
            "bioecon": __version__,
            "Python": platform.python_version(),
            **{name: version(name) for name in ("numpy", "scipy", "sympy", "pyomo")},
        },
        seed=seed,
    )


@doing("Writing the report")
def write_report(
    model: Model,
    file: PathLike,
    horizon: int | None,
    replicates: int | None,
    seed: int,
    spell: Spelling = str,
) -> Result:
    """Run every analysis that the problem supports, and write the report to `file`.

    The result has a row for each section with its status, and passes unless one failed. `spell`
    rewrites the arguments that messages name, as the command line does to make them flags.
    """
    with reading(model.sources):
        check_writable(file)
    if horizon is not None:
        limits.count("the horizon", horizon, limits.YEARS)
    analyses = Analyses(model, horizon, replicates, limits.seed(seed))
    analyses.run()
    model = analyses.model  # with its estimates, if it was fitted
    sections = analyses.sections
    advice = _advice(sections)
    findings = _findings(sections, advice)
    doubts = _doubts(model, sections)
    write_whole(file, _page(analyses, advice, findings, doubts, seed, spell))

    notes: list[str] = []
    if advice:
        notes += map(Answer, advice)
        notes += map(Aside, findings)
    else:
        notes += map(Answer, findings)
    notes += [f"{section.heading}: {section.reason}" for section in sections if section.reason]
    headings = [section.heading for section in sections]
    statuses = [_status(section) for section in sections]
    return Result(
        title=f"{model.title}: report written to {file}",
        _table=pd.DataFrame({"section": headings, "status": statuses}),
        notes=tuple(notes),
        passed=not any(section.failed for section in sections),
    )._with_warnings(doubts)
