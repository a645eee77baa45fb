"""This module sets the report's equations as MathML, with a font in which brackets can stretch."""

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
    """Return one equation as MathML, or as preformatted text if it is very long.

    LaTeX here holds only identifiers and numbers, so its MathML is safe to embed.
    """
    if len(latex) > LONGEST_FORMULA:
        return Markup("<pre>{}</pre>").format(text)
    return Markup(convert(latex, display="block"))


@doing("Deriving the conditions")
def formulas(model: Model) -> dict[str, list[Markup]]:
    """Return the equations of the derivation by section, or only the model's if there is none."""
    if model.equations.payoff is not None and model.spec.age_structure is None:
        with suppress(InputError):
            table = derivation(model, solve_symbolically(model)).table
            return {
                section: list(map(_formula, rows["text"], rows["latex"]))
                for section, rows in table.groupby("section", sort=False)
            }
    notation = Notation(model)
    lines = typeset(notation, notation.lines)
    return {"Model": [_formula(text, latex) for text, latex in lines]}


@cache
def bracket_font() -> str:
    """Return, in base 64, Matplotlib's DejaVu Sans cut down to brackets, the root and the sum.

    A bracket stretches only in a font made for it, and many systems have none.
    """
    path = Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf")
    font = TTFont(path, recalcTimestamp=False)
    # The name records that are kept are the font's copyright, family and licence.
    options = Options(layout_features=[], hinting=False, name_IDs=[0, 1, 13])
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "kern"]
    subsetter = Subsetter(options)
    subsetter.populate(text=" ()\N{SQUARE ROOT}\N{N-ARY SUMMATION}")
    subsetter.subset(font)
    buffer = io.BytesIO()
    font.save(buffer)
    return base64.b64encode(buffer.getvalue()).decode()
