"""This module gives all plots their look, and writes them to files.

Figures are made without pyplot, so they need no screen.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bioecon.errors import BioeconError, InputError
from bioecon.output.files import PathLike, write_whole
from bioecon.output.terminal import printable

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777"]
BLUE, RED, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY = COLOURS
MARKERS = "osD^vP*X"
FORMATS = ("png", "svg", "pdf")
DPI = 130

_LEGEND_COLUMN_INCHES = 2.1

_STYLE: Any = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", "-."]) * cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "grid.color": "#ececec",
    "font.size": 9,
    "legend.frameon": False,
    "svg.hashsalt": "bioecon",
    "text.parse_math": False,  # a dollar sign in a label is a dollar sign
}


class Picture(Figure):
    """A figure that Jupyter shows even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return encode(self, "png")


@contextmanager
def drawing() -> Iterator[None]:
    """Apply the shared style, and raise InputError for numbers that Matplotlib cannot draw."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            yield
        except BioeconError:
            raise
        except (ArithmeticError, IndexError, ValueError) as error:  # from an axis near 1e308
            raise InputError(
                f"the result cannot be drawn ({error}). Look in its table for numbers that are "
                "absurdly large, and check the equations and their units."
            ) from error


def label(text: object, width: int = 34) -> str:
    """Return `text` wrapped to at most three lines of `width` characters.

    Leading underscores are dropped, since Matplotlib leaves such a label out of a legend.
    """
    return textwrap.fill(printable(text).lstrip("_"), width, max_lines=3, placeholder="...")


def panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    """Return a titled figure and its `count` axes, which stand two to a row."""
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    inches = (6.8, 4.4) if count == 1 else (9.6, 2.9 * rows + 0.9)
    figure = Picture(figsize=inches, layout="constrained")
    figure.suptitle(label(title, 40 + 30 * columns), fontweight="bold")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _tick(value: float, _: Any) -> str:
    """Return a tick's text: in full with thousands marks, unless it is very large or small."""
    if value == 0 or 1e-4 <= abs(value) < 1e10:
        return f"{value:z,.10g}"
    return f"{value:.3g}"


def name_axes(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Label both axes and give them plain numbers. An x axis named "Year" gets whole years."""
    axes.set(xlabel=label(x, 50), ylabel=label(y), title=label(title, 56))
    if axes.get_yscale() == "linear" and axes.yaxis.get_units() is None:
        axes.yaxis.set_major_formatter(FuncFormatter(_tick))
    if x == "Year":
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter("{x:.0f}")
    elif axes.get_xscale() == "linear":
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(_tick))


def legend(figure: Figure, axes: Sequence[Axes]) -> None:
    """Put one legend under the figure, with an entry for each distinct label in `axes`."""
    entries = {}
    for panel in axes:
        handles, names = panel.get_legend_handles_labels()
        entries.update(dict(zip(names, handles)))
    if entries:
        columns = min(len(entries), int(figure.get_figwidth() // _LEGEND_COLUMN_INCHES))
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def format_of(path: PathLike) -> str:
    """Return the format that a file's suffix names, or raise InputError if it is not supported."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf.")
    return suffix


def encode(figure: Figure, kind: str) -> bytes:
    """Return the contents of a file that holds the figure, in one of the `FORMATS`."""
    buffer = io.BytesIO()
    layout = _laid_out(figure) if kind == "png" else nullcontext()
    with drawing(), layout:
        figure.savefig(buffer, format=kind, dpi=DPI)
    return buffer.getvalue()


@contextmanager
def _laid_out(figure: Figure) -> Iterator[None]:
    """Lay out a figure at the resolution of a file, and keep its layout engine off meanwhile.

    Left to lay out a figure itself, `savefig` would draw all of it twice.
    """
    engine = figure.get_layout_engine()
    original_dpi = figure.dpi
    try:
        figure.set_dpi(DPI)
        if engine is not None:
            engine.execute(figure)
        # An engine of None means the one that these settings name, so they must name none.
        with matplotlib.rc_context(
            {"figure.autolayout": False, "figure.constrained_layout.use": False}
        ):
            figure.set_layout_engine(None)
        yield
    finally:
        figure.set_layout_engine(engine)
        figure.set_dpi(original_dpi)


def save(figure: Figure, path: PathLike) -> None:
    """Write the figure to `path`, in the format that its suffix names."""
    write_whole(path, encode(figure, format_of(path)))


def band(axes: Axes, x: pd.Series, low: pd.Series, high: pd.Series, **style: Any) -> None:
    """Shade the interval from `low` to `high`, in pale blue unless `style` says otherwise."""
    axes.fill_between(x, low, high, **{"alpha": 0.2, "linewidth": 0, "color": BLUE, **style})


def steps(axes: Axes, years: pd.Series, amounts: pd.Series) -> None:
    """Draw an amount for each year, such as a catch, as a grey bar across that year."""
    axes.fill_between(years, amounts.ffill(), step="post", color=GREY, linewidth=0)
