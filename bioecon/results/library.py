"""The `list` result: the bundled problems, in their groups."""

import textwrap
from dataclasses import dataclass

import pandas as pd

from bioecon.model.problem_file import bundled_problems, read_spec
from bioecon.output.terminal import Spelling
from bioecon.results.result import MORE, Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Library(Result):
    def _text(self, width: int = 80, spell: Spelling = str, verbose: bool = False) -> str:
        room = self._table["name"].str.len().max() + 4
        parts = []
        for group, rows in self._table.groupby("group"):
            lines = [
                textwrap.fill(
                    words,
                    width,
                    initial_indent=f"  {name}".ljust(room),
                    subsequent_indent=" " * room,
                )
                for name, words in zip(rows["name"], rows["summary" if verbose else "title"])
            ]
            parts.append("\n".join([str(group), *lines]))
        return "\n\n".join([self.title, "\n".join(parts), *[spell(MORE)] * (not verbose)])


def library() -> Library:
    specs = {name: read_spec(path) for name, path in bundled_problems().items()}
    rows = [(name, spec.title, spec.group, spec.summary) for name, spec in specs.items()]
    return Library(
        title="Bundled problems",
        _table=pd.DataFrame(rows, columns=["name", "title", "group", "summary"]),
    )
