"""The report as one HTML file, which needs no network or other file, and reads without scripts."""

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
from bioecon.report.sections import DISCOUNTING, PATH, POLICIES, QUOTA, Analyses, Section
from bioecon.report.slider import HEIGHT, WIDTH
from bioecon.results.assessment import Assessment
from bioecon.results.labels import in_words
from bioecon.results.plots import figures
from bioecon.results.result import Answer, Aside, Caution, Result, html_table
from bioecon.version import __version__
from bioecon.workers import doing

_HERE = Path(__file__).parent
_FIRST = [POLICIES, QUOTA, PATH, "Steady states", DISCOUNTING]  # what a manager asks about


def _prose(text: str, spell: Spelling) -> Markup:
    """What a message has in backticks is code."""
    parts = spell(text).split("`")
    return Markup().join(
        Markup("<code>{}</code>").format(p) if k % 2 else p for k, p in enumerate(parts)
    )


@doing("Drawing the report's figures and tables")
def _shown(model: Model, section: Section) -> dict[str, Any]:
    """Its answer and brief tables, and the rest to be unfolded."""
    shown = {**vars(section), "answer": "", "picture": "", "parts": [], "more": []}
    if (result := section.result) is None:
        return shown
    if section.drawn:
        shown["picture"] = base64.b64encode(figures.encode(result.plot(), "png")).decode()

    def table(view: View) -> Markup:
        caption = re.sub(r"; `\.table`[^.]*", "", view.caption)
        return Markup(html_table(replace(view, caption=caption), partial(in_words, model)))

    brief, full = ([*map(table, result._views(verbose))] for verbose in (False, True))
    notes = [note for note in result.notes if type(note) is str]
    return shown | {
        "answer": result._answer,
        "parts": [*brief, *notes],
        "more": [
            *(t for t in full if t not in brief),
            *(n for n in result.notes if isinstance(n, Aside)),
        ],
    }


def _advice(study: Analyses) -> list[str]:
    """The one recommendation."""
    found = {section.heading: section.result for section in study.sections}
    if (policies := found.get(POLICIES)) is None:
        return []
    if "failed" not in policies.table:
        return [policies._answer, "No uncertainty went into this, so its risk is not measured."]
    return [policies._answer]


def _problem_text(model: Model) -> str:
    """The problem as it was run, with any change of starting point written into it."""
    document = document_of(model)
    if model.elapsed:
        saved = model.spec.estimates
        origin = (saved.method, saved.seed) if saved else ("history", 0)
        document["estimates"] = estimates_of(model, *origin, model.warnings)
    else:
        for name, value in model.given.items():
            document.setdefault("states", {}).setdefault(name, {})["initial"] = value
    return as_toml(document)


@doing("Writing the report")
def write_report(
    model: Model,
    file: PathLike,
    horizon: int | None,
    replicates: int | None,
    seed: int,
    spell: Spelling = str,
) -> Result:
    with reading(model.sources):
        check_writable(file)
    if horizon is not None:
        limits.count("the horizon", horizon, limits.YEARS)
    study = Analyses(model, horizon, replicates, limits.seed(seed))
    study.run()
    model = study.model
    sections = study.sections
    advice = _advice(study)
    # Beside a recommended quota, another catch for the same year would only confuse.
    is_advised = any(s.result and "advice" in s.result._details for s in sections)
    leading = [s for s in sections if not (is_advised and s.heading in (PATH, QUOTA))]
    findings = [s.result._answer for s in leading if s.result and s.is_finding]
    findings = [finding for finding in findings if finding and finding not in advice]
    assessed = [s.result for s in sections if isinstance(s.result, Assessment)]
    failures = [failure for result in assessed for failure in result._failures]
    doubts = [*(failure for failure in failures if SAVED + failure not in model.warnings)]
    doubts += model.warnings
    doubts += [d for s in sections if s.result for d in s.result._doubts if SAVED + d not in doubts]
    parameters = pd.DataFrame(model.parameters.items(), columns=["parameter", "value"])
    script = (_HERE / "slider.js").read_text(encoding="utf-8")
    pages = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters["prose"] = partial(_prose, spell=spell)
    ordered = sorted(sections, key=lambda s: [*_FIRST, s.heading].index(s.heading))
    page = pages.from_string((_HERE / "report.html").read_text(encoding="utf-8")).render(
        title=model.title,
        source=model.spec.source,
        warnings=[*map(Caution, dict.fromkeys(doubts))],
        advice=advice,
        findings=findings,
        sections=[_shown(model, section) for section in ordered],
        commands=[section.command.replace("FILE", "problem.toml") for section in sections],
        slider=study.slider,
        size=(WIDTH, HEIGHT),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        font=bracket_font(),
        equations=formulas(model),
        variables=[v for v in model.equations.variables if v.label != v.name][:12],
        parameters=Markup(html_table(View(parameters, mixed=True))) if len(parameters) else "",
        problem=_problem_text(model),
        versions={
            "bioecon": __version__,
            "Python": platform.python_version(),
            **{name: version(name) for name in ("numpy", "scipy", "sympy", "pyomo")},
        },
        seed=seed,
    )
    write_whole(file, page)
    statuses = ["failed" if s.failed else "done" if s.result else "left out" for s in sections]
    first, rest = (advice, findings) if advice else (findings, [])
    return Result(
        title=f"{model.title}: report written to {file}",
        _table=pd.DataFrame({"section": [s.heading for s in sections], "status": statuses}),
        notes=(
            *map(Answer, first),
            *map(Aside, rest),
            *(f"{s.heading}: {s.reason}" for s in sections if s.reason),
        ),
        passed=not any(s.failed for s in sections),
    )._after(doubts)
