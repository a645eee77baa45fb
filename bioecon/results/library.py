"""The result of `list`: the bundled problems, in their groups."""

import textwrap
from dataclasses import dataclass

import pandas as pd

from bioecon.model.problem_file import bundled_problems, read_spec
from bioecon.output.terminal import Spelling
from bioecon.results.result import MORE, Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Library(Result):
    """The bundled problems. `table` has the `name`, `title`, `group` and `summary` of each."""

    def _text(self, width: int = 80, spell: Spelling = str, verbose: bool = False) -> str:
        """Return each group's names, beside their titles or, if `verbose`, their summaries."""
        indent = self._table["name"].str.len().max() + 4  # two spaces on each side of a name
        column = "summary" if verbose else "title"
        lines = []
        for group, rows in self._table.groupby("group"):
            lines.append(str(group))
            for name, description in zip(rows["name"], rows[column]):
                entry = textwrap.fill(
                    description,
                    width,
                    initial_indent=f"  {name}".ljust(indent),
                    subsequent_indent=" " * indent,
                )
                lines.append(entry)
        blocks = [self.title, "\n".join(lines)]
        if not verbose:
            blocks.append(spell(MORE))
        return "\n\n".join(blocks)


def library() -> Library:
    """Read every bundled problem file, and return the list of them."""
    specs = {name: read_spec(path) for name, path in bundled_problems().items()}
    rows = [(name, spec.title, spec.group, spec.summary) for name, spec in specs.items()]
    return Library(
        title="Bundled problems",
        _table=pd.DataFrame(rows, columns=["name", "title", "group", "summary"]),
    )
