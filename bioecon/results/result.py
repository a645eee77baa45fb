"""The base class of every result, and the kinds of note that a result carries.

A result has a main table, further tables, notes in words, and a picture. A note is a string whose
class decides where it is printed. The order is each `Caution`, each `Answer`, the tables, and then
the plain strings, among which an `Aside` appears only in verbose output.

A subclass overrides `_views` to arrange its tables for reading, and `_draw` to make its picture.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from bioecon import limits
from bioecon.errors import InputError, unknown
from bioecon.output import terminal
from bioecon.output.files import PathLike
from bioecon.output.terminal import Spelling, View, selected

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any  # Matplotlib takes long to import


MORE = "`.text(verbose=True)` gives more."  # ends any output that leaves something out
VERBOSE_ROWS = 60  # of a long table of years or states, that verbose output shows
_DETAIL_ROWS = 200  # that are shown of a further table that is asked for by name
_WARNING = "Warning: "
_NAME_COLUMNS = ("name", "quantity", "parameter", "input")  # whose cells are names of quantities


class Caution(str):
    """A note that casts doubt on its result. "Warning: " is put before the text that is given."""

    def __new__(cls, text: str) -> "Caution":
        return super().__new__(cls, f"{_WARNING}{text}")

    def __getnewargs__(self) -> tuple[str]:
        """Return the text without its prefix, so that unpickling does not add a second one."""
        return (self.removeprefix(_WARNING),)


class Answer(str):
    """A note that says what was found. It is printed before the tables."""


class Aside(str):
    """A note on method or detail, which is printed only in verbose output."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """The outcome of an analysis: a main table, further tables, notes in words, and a picture.

    A result prints as its command does, in a terminal or in Jupyter. Its `title` names the problem
    and the analysis, and its `notes` give the answer and any warnings in sentences. `passed` is
    false if a check failed, or if one of several scenarios did.

    A result never changes. `table` and `details` return copies, which you are free to edit.
    """

    title: str
    _table: pd.DataFrame
    notes: tuple[str, ...] = ()
    _details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    passed: bool = True

    @property
    def table(self) -> pd.DataFrame:
        """The main table, at full precision."""
        return self._table.copy()

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """The further tables, by name."""
        return {name: table.copy() for name, table in self._details.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The `notes` that cast doubt on the result."""
        return tuple(note for note in self.notes if isinstance(note, Caution))

    @property
    def _doubts(self) -> list[str]:
        """The text of each warning, without the "Warning: " that begins it."""
        return [warning.removeprefix(_WARNING) for warning in self.warnings]

    @property
    def _saved_warnings(self) -> list[str]:
        """The warnings that a file saved from this result passes on to whatever is made from it."""
        return self._doubts

    def _with_warnings(self, doubts: Iterable[str]) -> Self:
        """Return the result with warnings about what it was made from, before its own notes."""
        if not doubts:
            return self
        notes = [*map(Caution, doubts), *self.notes]
        return replace(self, notes=tuple(dict.fromkeys(notes)))

    def plot(self, file: PathLike | None = None) -> Figure:
        """Draw the result.

        Args:
            file: Where to save it too. The name must end in .png, .svg or .pdf.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: The result has no picture, or the file cannot be written.

        Examples:
            >>> len(bioecon.load("harp-seal").simulate().plot("history.png").axes)
            4
        """
        from bioecon.results.plots import figures

        with figures.drawing():
            figure = self._draw()
        if file is not None:
            figures.save(figure, file)
        return figure

    def _draw(self) -> Figure:
        """Return the result's picture, or raise InputError if it has none."""
        raise InputError("this result has nothing to plot.")

    def _views(self, verbose: bool) -> list[View]:
        """Return the tables that a reader sees. There are more, or longer ones, if `verbose`."""
        return [View(self._table)]

    def _detail(self, name: str) -> "Result":
        """Return one of the `details` as a result of its own.

        The answer is about the main table, so it becomes an aside, unless the result has failed.
        """
        if name not in self._details:
            raise unknown("table", name, self._details)
        notes = self.notes
        if self.passed:
            notes = tuple(Aside(note) if isinstance(note, Answer) else note for note in notes)
        return _Detail(
            title=self.title,
            _table=self._details[name],
            notes=notes,
            passed=self.passed,
            _whole=self,
        )

    @property
    def _answer(self) -> str:
        """The notes that say what was found, as one paragraph."""
        return " ".join(note for note in self.notes if isinstance(note, Answer))

    def _parts(self, verbose: bool) -> list[str | View]:
        """Return the paragraphs and tables in the order of reading.

        Warnings come first, before the figures that they qualify.
        """
        views = self._views(verbose)
        parts: list[str | View] = list(self.warnings)
        if self._answer:
            parts.append(self._answer)
        parts.extend(views)
        shown_kinds = (str, Aside) if verbose else (str,)
        parts.extend(note for note in self.notes if type(note) in shown_kinds)
        if not verbose:
            has_asides = any(type(note) is Aside for note in self.notes)
            if has_asides or _shapes(views) != _shapes(self._views(verbose=True)):
                parts.append(MORE)
        return parts

    def text(self, *, verbose: bool = False, width: int = 80) -> str:
        """Return the result as text, as its command prints it.

        Args:
            verbose: Whether to show every table and note, and not only what fits a screen.
            width: The number of characters in a line.

        Returns:
            The title, any warnings, the answer, and then the tables and the other notes.

        Raises:
            InputError: The width is under 20 or over 1,000.

        Examples:
            >>> print(bioecon.load("schaefer").equilibria().text().splitlines()[0])
            Schaefer model: equilibria
        """
        width = limits.count("`width`", width, 1000, least=20)
        return self._text(width, str, verbose)

    def _text(self, width: int = 80, spell: Spelling = str, verbose: bool = False) -> str:
        """Return the result as text, with the Python arguments in it rewritten by `spell`."""
        blocks = [terminal.paragraph(self.title, width)]
        for part in self._parts(verbose):
            if isinstance(part, View):
                blocks.append(terminal.render(part.spelt(spell), width))
            else:
                blocks.append(terminal.paragraph(spell(part), width))
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str | None:
        """Return the brief form of the result as HTML, for Jupyter."""
        blocks = [f"<p><strong>{escape(self.title)}</strong></p>"]
        for part in self._parts(verbose=False):
            if isinstance(part, View):
                blocks.append(html_table(part))
            else:
                blocks.append(f"<p>{escape(part)}</p>")
        return "\n".join(blocks)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Detail(Result):
    """A further table that stands as the main one, with the picture of the result that it is in."""

    _whole: Result

    def _draw(self) -> Figure:
        return self._whole._draw()

    def _views(self, verbose: bool) -> list[View]:
        return [selected(self._table, _DETAIL_ROWS, "rows")]


def _shapes(views: list[View]) -> list[tuple[int, int]]:
    return [view.table.shape for view in views]


def html_table(view: View, word: Callable[[str], str] = str) -> str:
    """Return the view as an HTML table, in which `word` rewrites the name of each quantity."""
    headings = []
    alignments = []
    columns = []
    for name, texts, is_numeric in terminal.cells(view, digits=5):
        headings.append(word(name).replace("_", " "))
        alignments.append("right" if is_numeric else "left")
        columns.append([word(text) for text in texts] if name in _NAME_COLUMNS else texts)

    def row(tag: str, texts: Sequence[str]) -> str:
        cells = [
            f'<{tag} style="text-align:{alignment}">{escape(text)}</{tag}>'
            for alignment, text in zip(alignments, texts)
        ]
        return f"<tr>{''.join(cells)}</tr>"

    head = row("th", headings)
    body = "\n".join(row("td", texts) for texts in zip(*columns))
    caption = f"<caption>{escape(view.caption)}</caption>" if view.caption else ""
    return f"<table>{caption}<thead>{head}</thead><tbody>\n{body}\n</tbody></table>"
