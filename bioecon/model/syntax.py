"""This module turns the text of an expression into a Python syntax tree, which is never run.

It makes pasted signs plain, refuses stray characters, and explains why a text cannot be parsed.
`expression.py` gives the tree its meaning.
"""

import ast
import keyword
import re
import unicodedata
import warnings
from typing import NoReturn

from bioecon import limits
from bioecon.compile.functions import UNARY
from bioecon.errors import InputError, quote

# Signs that come with text pasted from a paper, and their keyboard forms.
_SIGNS = {
    "\u2212": "-",  # minus sign
    "\u2010": "-",  # hyphen
    "\u2011": "-",  # non-breaking hyphen
    "\u2012": "-",  # figure dash
    "\u2013": "-",  # en dash
    "\u2014": "-",  # em dash
    "\u00d7": "*",  # multiplication sign
    "\u00b7": "*",  # middle dot
    "\u22c5": "*",  # dot operator
    "\u2217": "*",  # asterisk operator
    "\u2219": "*",  # bullet operator
    "\u00f7": "/",  # division sign
    "\u2215": "/",  # division slash
    "\u2264": "<=",
    "\u2265": ">=",
    "\u00b2": "^2",
    "\u00b3": "^3",
    "\u200b": "",  # zero-width space
}
# Numbers are matched too, so that the e of 1e5 is not taken for a name.
_TOKEN = re.compile(r"(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>[^\W\d]\w*)")
GRAMMAR = f"Use numbers, names, + - * / ^, and {', '.join(UNARY)}, abs, mod, min, max or where."


def plain_signs(text: str) -> str:
    """Return `text` with pasted minus, times and similar signs in their keyboard forms."""
    table = {ord(sign): plain for sign, plain in _SIGNS.items()}
    return unicodedata.normalize("NFC", text).translate(table)


def refuse(text: str, reason: str) -> NoReturn:
    """Raise InputError, quoting the expression `text` before the `reason`."""
    raise InputError(f"in {quote(text)}: {reason}") from None


def refuse_too_large(text: str) -> NoReturn:
    """Raise InputError for an expression that is too deep or has too many terms."""
    refuse(
        text,
        f"nested deeper than {limits.EXPRESSION_DEPTH} levels, or over "
        f"{limits.EXPRESSION_NODES:,} terms once definitions are written out. Simplify it.",
    )


def syntax_tree(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Return the syntax tree of `text`, and the user's name for each identifier in the tree.

    Every name is replaced by a placeholder before parsing, so that a Python keyword such as
    `lambda` is a name like any other.
    """
    names: dict[str, str] = {}

    def replace_name(token: re.Match[str]) -> str:
        if token["number"]:
            return token[0]
        placeholder = f"v{len(names)}"
        names[placeholder] = token[0]
        return f" {placeholder}" if token.start() else placeholder

    source = " ".join(plain_signs(text).split()).replace("^", "**")
    if re.search(r"\d%($|[^\w(])", source):
        refuse(text, "% gives a remainder. Write 5% as 0.05.")
    if stray := re.search(r"[^\w .,+\-*/%()\[\]<>=]", source):
        refuse(text, f"{quote(stray[0])} is not allowed. {GRAMMAR}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(_TOKEN.sub(replace_name, source), mode="eval").body
    except (RecursionError, MemoryError):
        refuse_too_large(text)
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):  # Python has no type of error for this
            refuse_too_large(text)
        if source.count("(") != source.count(")"):
            refuse(text, "the brackets do not match.")
        if any(map(keyword.iskeyword, names.values())):
            refuse(text, f"this is not an expression, and Python is not run. {GRAMMAR}")
        refuse(text, f"cannot read this. Write every product with *, as in 2*X. {GRAMMAR}")
    return tree, names
