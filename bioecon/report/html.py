"""The report as one HTML file that needs no network, no scripts and no other file."""

import base64
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from latex2mathml.converter import convert
from markupsafe import Markup

from bioecon import limits
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.portable import as_toml, document_of, estimates_of
from bioecon.output.files import PathLike, check_writable, reading, write_whole
from bioecon.output.terminal import Spelling, View
from bioecon.report.sections import Analyses, Section
from bioecon.results.algebra.typeset import model_lines, typeset
from bioecon.results.derivation import derive
from bioecon.results.plots import figures
from bioecon.results.result import Caution, Result, html_table
from bioecon.version import __version__

LONGEST_FORMULA = 3000  # characters of LaTeX; a longer one is shown as text


def _formula(text: str, latex: str) -> Markup:
    """LaTeX here holds only identifiers and numbers, so its MathML is safe to embed."""
    if len(latex) > LONGEST_FORMULA:
        return Markup("<pre>{}</pre>").format(text)
    return Markup(convert(latex, display="block"))


def _equations(model: Model) -> dict[str, list[Markup]]:
    """The derivation if the problem has one; else its dynamics."""
    if model.equations.payoff is not None and (model.spec.sets or not model.equations.is_large):
        with suppress(InputError):
            groups = derive(model).table.groupby("section", sort=False)
            return {
                section: list(map(_formula, rows["text"], rows["latex"]))
                for section, rows in groups
            }
    return {
        "Model": [
            _formula(*forms)
            for forms in typeset(model, model_lines(model), model.equations.state_names)
        ]
    }


def _shown(section: Section, spell: Spelling) -> dict[str, Any]:
    result, picture = section.result, ""
    if result is not None and section.drawn:
        picture = base64.b64encode(figures.encode(result.plot(), "png")).decode()
    tables = [Markup(html_table(view.spelt(spell))) for view in result._views()] if result else []
    return {
        **vars(section),
        "notes": [spell(note) for note in result.notes] if result else (),
        "finding": spell(section.finding),
        "reason": spell(section.reason),
        "tables": tables,
        "picture": picture,
    }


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
    model, sections = study.model, study.sections
    parameters = pd.DataFrame(
        {"parameter": list(model.parameters), "value": list(model.parameters.values())}
    )
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = (
        Environment(autoescape=True, undefined=StrictUndefined)
        .from_string(template)
        .render(
            title=model.title,
            source=model.spec.source,
            warnings=[spell(Caution(doubt)) for doubt in model.warnings],
            sections=[_shown(section, spell) for section in sections],
            equations=_equations(model),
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
    )
    write_whole(file, page)
    statuses = ["failed" if s.failed else "done" if s.result else "left out" for s in sections]
    return Result(
        title=f"{model.title}: report written to {file}",
        _table=pd.DataFrame({"section": [s.heading for s in sections], "status": statuses}),
        notes=tuple(
            s.finding or f"{s.heading}: {s.reason}" for s in sections if s.finding or s.reason
        ),
        passed=not any(s.failed for s in sections),
    )._after(model.warnings)
