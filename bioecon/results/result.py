"""What every analysis returns: a main table, notes in words, and a picture."""

from collections.abc import Callable, Iterable, Mapping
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


MORE = "`.text(verbose=True)` gives more."
_NAMING = ("name", "quantity", "parameter", "input")  # columns whose cells are names


class Caution(str):
    """A note that casts doubt on its result."""

    def __new__(cls, text: str) -> "Caution":
        return super().__new__(cls, f"Warning: {text}")

    def __getnewargs__(self) -> tuple[str]:
        return (self.removeprefix("Warning: "),)


class Answer(str):
    """A note that says what was found. It is read before the tables."""


class Aside(str):
    """A note on method or detail, for those who ask."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """An immutable result. `table` and `details` hand out copies."""

    title: str
    _table: pd.DataFrame
    notes: tuple[str, ...] = ()
    _details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    passed: bool = True  # false when the result is a check, and it failed

    @property
    def table(self) -> pd.DataFrame:
        """The main table, at full precision."""
        return self._table.copy()

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Further tables, by name."""
        return {name: table.copy() for name, table in self._details.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the `notes` that cast doubt on the result."""
        return tuple(note for note in self.notes if isinstance(note, Caution))

    @property
    def _doubts(self) -> list[str]:
        return [warning.removeprefix("Warning: ") for warning in self.warnings]

    @property
    def _saved_warnings(self) -> list[str]:
        """The doubts that a file saved from this result passes on to whatever is made from it."""
        return self._doubts

    def _after(self, doubts: Iterable[str]) -> Self:
        """With warnings about what the result was made from, before its own notes."""
        return (
            replace(self, notes=tuple(dict.fromkeys([*map(Caution, doubts), *self.notes])))
            if doubts
            else self
        )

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
        raise InputError("this result has nothing to plot.")

    def _views(self, verbose: bool) -> list[View]:
        """The tables that a reader sees. There are more of them, or longer ones, if `verbose`."""
        return [View(self._table)]

    def _detail(self, name: str) -> "Result":
        """One of `details`, as a result of its own."""
        if name not in self._details:
            raise unknown("table", name, self._details)
        return _Detail(
            title=self.title,
            _table=self._details[name],
            notes=tuple(
                Aside(n) if isinstance(n, Answer) and self.passed else n for n in self.notes
            ),
            passed=self.passed,
            _whole=self,
        )

    @property
    def _answer(self) -> str:
        return " ".join(note for note in self.notes if isinstance(note, Answer))

    def _parts(self, verbose: bool) -> list[str | View]:
        """In the order of reading: warnings come before the figures that they qualify."""
        views = self._views(verbose)
        kinds = (str, Aside) if verbose else (str,)
        rest = [note for note in self.notes if type(note) in kinds]
        if not verbose and (
            Aside in map(type, self.notes) or _shapes(views) != _shapes(self._views(True))
        ):
            rest.append(MORE)
        return [*self.warnings, *filter(None, [self._answer]), *views, *rest]

    def text(self, *, verbose: bool = False, width: int = 80) -> str:
        """Write the result as the command does.

        Args:
            verbose: Whether to show every table and note, and not only what fits a screen.
            width: Characters in a line.

        Returns:
            The answer, then its tables and notes.

        Raises:
            InputError: The width is under 20 or over 1,000.

        Examples:
            >>> print(bioecon.load("schaefer").equilibria().text().splitlines()[0])
            Schaefer model: equilibria
        """
        return self._text(limits.count("`width`", width, 1000, least=20), str, verbose)

    def _text(self, width: int = 80, spell: Spelling = str, verbose: bool = False) -> str:
        parts = [
            terminal.render(part.spelt(spell), width)
            if isinstance(part, View)
            else terminal.paragraph(spell(part), width)
            for part in self._parts(verbose)
        ]
        return "\n\n".join([terminal.paragraph(self.title, width), *parts])

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str | None:
        parts = [
            html_table(p) if isinstance(p, View) else f"<p>{escape(p)}</p>"
            for p in self._parts(False)
        ]
        return "\n".join([f"<p><strong>{escape(self.title)}</strong></p>", *parts])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Detail(Result):
    _whole: Result

    def _draw(self) -> Figure:
        return self._whole._draw()

    def _views(self, verbose: bool) -> list[View]:
        return [selected(self._table, 200, "rows")]


def _shapes(views: list[View]) -> list[tuple[int, int]]:
    return [view.table.shape for view in views]


def html_table(view: View, word: Callable[[str], str] = str) -> str:
    columns = terminal.cells(view, digits=5)
    columns = [(n, [*map(word, texts)] if n in _NAMING else texts, k) for n, texts, k in columns]
    sides = ["right" if numeric else "left" for _, _, numeric in columns]

    def row(tag: str, texts: tuple[str, ...]) -> str:
        cells = (f'<{tag} style="text-align:{s}">{escape(t)}</{tag}>' for s, t in zip(sides, texts))
        return f"<tr>{''.join(cells)}</tr>"

    head = row("th", tuple(word(name).replace("_", " ") for name, _, _ in columns))
    body = "\n".join(row("td", texts) for texts in zip(*(texts for _, texts, _ in columns)))
    caption = f"<caption>{escape(view.caption)}</caption>" if view.caption else ""
    return f"<table>{caption}<thead>{head}</thead><tbody>\n{body}\n</tbody></table>"
