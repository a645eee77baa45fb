"""From a user's text to a syntax tree."""

import ast
import keyword
import re
import unicodedata
import warnings
from typing import NoReturn

from bioecon import limits
from bioecon.compile.functions import UNARY
from bioecon.errors import InputError, quote

_SIGNS = {"\u2212": "-", "\u2010": "-", "\u2011": "-", "\u2012": "-", "\u2013": "-", "\u2014": "-"}
_SIGNS |= {"\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "\u2217": "*", "\u2219": "*", "\u00f7": "/"}
_SIGNS |= {
    "\u2215": "/",
    "\u2264": "<=",
    "\u2265": ">=",
    "\u00b2": "^2",
    "\u00b3": "^3",
    "\u200b": "",
}
_TOKEN = re.compile(r"(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>[^\W\d]\w*)")
GRAMMAR = f"Use numbers, names, + - * / ^, and {', '.join(UNARY)}, abs, mod, min, max or where."


def plain_signs(text: str) -> str:
    """Pasted minus, times and similar signs as their keyboard forms."""
    return unicodedata.normalize("NFC", text).translate(
        {ord(sign): plain for sign, plain in _SIGNS.items()}
    )


def refuse(text: str, reason: str) -> NoReturn:
    raise InputError(f"in {quote(text)}: {reason}") from None


def refuse_too_large(text: str) -> NoReturn:
    refuse(
        text,
        f"nested deeper than {limits.EXPRESSION_DEPTH} levels, or over "
        f"{limits.EXPRESSION_NODES:,} terms once definitions are written out. Simplify it.",
    )


def syntax_tree(text: str) -> tuple[ast.expr, dict[str, str]]:
    names: dict[str, str] = {}

    def _placeholder(token: re.Match[str]) -> str:
        """Rename identifiers, so that `lambda` is a name like any other."""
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
            tree = ast.parse(_TOKEN.sub(_placeholder, source), mode="eval").body
    except (RecursionError, MemoryError):
        refuse_too_large(text)
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            refuse_too_large(text)
        if source.count("(") != source.count(")"):
            refuse(text, "the brackets do not match.")
        if any(map(keyword.iskeyword, names.values())):
            refuse(text, f"this is not an expression, and Python is not run. {GRAMMAR}")
        refuse(text, f"cannot read this. Write every product with *, as in 2*X. {GRAMMAR}")
    return tree, names
