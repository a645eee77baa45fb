"""Equations as MathML, with a font in which their brackets can stretch."""

import base64
import io
from contextlib import suppress
from functools import cache
from pathlib import Path

import matplotlib
from fontTools.subset import Options, Subsetter
from fontTools.ttLib import TTFont
from latex2mathml.converter import convert
from markupsafe import Markup

from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.optimum.symbolic import solve_symbolically
from bioecon.results.algebra.notation import Notation
from bioecon.results.algebra.typeset import typeset
from bioecon.results.derivation import derivation
from bioecon.workers import doing

LONGEST_FORMULA = 3000  # characters of LaTeX; a longer one is shown as text


def _formula(text: str, latex: str) -> Markup:
    """LaTeX here holds only identifiers and numbers, so its MathML is safe to embed."""
    if len(latex) > LONGEST_FORMULA:
        return Markup("<pre>{}</pre>").format(text)
    return Markup(convert(latex, display="block"))


@doing("Deriving the conditions")
def formulas(model: Model) -> dict[str, list[Markup]]:
    """The derivation if the problem has one; else its dynamics."""
    if model.equations.payoff is not None and model.spec.age_structure is None:
        with suppress(InputError):
            table = derivation(model, solve_symbolically(model)).table
            groups = table.groupby("section", sort=False)
            return {
                section: [*map(_formula, rows["text"], rows["latex"])] for section, rows in groups
            }
    notation = Notation(model)
    lines = typeset(notation, notation.lines)
    return {"Model": [_formula(*forms) for forms in lines]}


@cache
def bracket_font() -> str:
    """In base 64. A bracket stretches only in a font made for it, and many systems have none."""
    font = TTFont(
        Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), recalcTimestamp=False
    )
    options = Options(layout_features=[], hinting=False, name_IDs=[0, 1, 13])  # keeps the licence
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "kern"]
    cutter = Subsetter(options)
    cutter.populate(text=" ()\N{SQUARE ROOT}\N{N-ARY SUMMATION}")
    cutter.subset(font)
    font.save(buffer := io.BytesIO())
    return base64.b64encode(buffer.getvalue()).decode()
