"""This module finds a problem file, and reads it and any that it `extends` into a `Spec`.

A document is the contents of a file as a dictionary, before it is validated.
"""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bioecon.errors import InputError, located, quote, unknown
from bioecon.model.schema import Spec, validate
from bioecon.model.syntax import plain_signs
from bioecon.output.files import note_input
from bioecon.tables.text import decode, read_bytes

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries problems/ and data/ inside the package; a checkout has them beside it.
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
# The keys of [economics] and of a state that exclude one another.
_ALTERNATIVE_TO = {
    "payoff": "cost",
    "cost": "payoff",
    "discount": "discount_factor",
    "discount_factor": "discount",
    "next": "rate",
    "rate": "next",
}
_NOT_INHERITED = ("title", "source", "group", "summary")
LONGEST_CHAIN = 10  # of files that extend one another; a longer one is taken to be a circle


def bundled_problems() -> dict[str, Path]:
    """Return the file of each problem that comes with bioecon, sorted by name."""
    paths = sorted((BUNDLED / "problems").glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: path for path in paths}


def find(problem: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """Return the file for a path from `folder`, or for a bundled name that no file there has."""
    name = os.fspath(problem)
    bundled = bundled_problems()
    if name in bundled and not os.path.isfile(folder / name):
        return bundled[name]
    if os.path.exists(folder / name) or Path(name).suffix or len(Path(name).parts) > 1:
        return folder / name
    raise unknown("problem", name, [*bundled, *(path.name for path in folder.glob("*.toml"))])


def read_spec(path: Path) -> Spec:
    """Read and validate a problem file, merged with those that it extends."""
    with located(str(path)):
        return validate(_read_document(path, LONGEST_CHAIN))


def line_of(path: Path, text: str) -> int | None:
    """Return the number of the first line on which the expression `text` begins, or None."""
    beginning = text.strip().split("\n")[0]
    for number, line in enumerate(decode(read_bytes(path)).split("\n"), 1):
        without_comment = line.split("#")[0]
        if beginning in without_comment:
            return number
    return None


def spec_from(document: Mapping[str, Any], name: str) -> Spec:
    """Validate a mapping with the keys of a problem file. Its files are in the working folder."""
    with located(name):
        try:
            return validate(_with_inherited(_as_toml_types(document), Path(name), LONGEST_CHAIN))
        except RecursionError:
            raise InputError("it is nested too deeply. Flatten it.") from None


def _as_toml_types(value: Any) -> Any:
    """Return a deep copy in the types that TOML has, also of arrays, DataFrames and paths."""
    if hasattr(value, "columns") or isinstance(value, Mapping):
        return {name: _as_toml_types(part) for name, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml_types(part) for part in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _read_document(path: Path, links_left: int) -> dict[str, Any]:
    """Read a file's document, merged with at most `links_left` files that it extends in turn."""
    return _with_inherited(_parse_toml(decode(read_bytes(path))), path, links_left)


def _with_inherited(document: dict[str, Any], path: Path, links_left: int) -> dict[str, Any]:
    """Return the document from `path` with full paths to its files, laid over any it extends."""
    _anchor_files(document, path.resolve().parent)
    parent = document.pop("extends", None)
    if parent is None:
        return document
    if not isinstance(parent, str):
        raise InputError("extends: give a bundled problem or a file name, in quotes.")
    if not links_left:
        raise InputError("these files extend each other in a circle. Remove one `extends`.")
    with located(f"extends {quote(parent)}"):
        inherited = _read_document(find(parent, path.parent), links_left - 1)
    for key in _NOT_INHERITED:
        inherited.pop(key, None)
    return _merge(inherited, document)


def _merge(
    base: dict[str, Any], changes: dict[str, Any], place: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Return `base` overridden by `changes`, table within table. `place` is the keys above them.

    In [economics] and in a state, a key also removes its alternative: a `cost` drops the `payoff`.
    """
    merged = dict(base)
    if place == ("economics",) or (len(place) == 2 and place[0] == "states"):
        for name in changes.keys() & _ALTERNATIVE_TO.keys():
            merged.pop(_ALTERNATIVE_TO[name], None)
    for name, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(name), dict)
        merged[name] = _merge(base[name], value, (*place, name)) if both_tables else value
    return merged


def _anchor_files(document: dict[str, Any], folder: Path) -> None:
    """Replace each file name in `document` by its path from `folder`, that of the problem file.

    The document is not validated yet, so anything of the wrong type is passed over.
    """
    sections = [document.get("history")]
    for kind in ("series", "surveys", "parameters"):
        entries = document.get(kind)
        if isinstance(entries, dict):
            sections.extend(entries.values())
    for section in sections:
        if isinstance(section, dict) and isinstance(section.get("file"), str):
            _anchor(section, "file", folder)
    scenarios = document.get("scenarios")
    if not isinstance(scenarios, dict):
        return
    for scenario in scenarios.values():
        if isinstance(scenario, dict):
            _anchor_model(scenario, "assessment", folder)
            if isinstance(scenario.get("assessment"), dict):
                _anchor_model(scenario["assessment"], "model", folder)


def _anchor_model(section: dict[str, Any], key: str, folder: Path) -> None:
    """Anchor the model named under `key` if it is a file, and leave a bundled name as it is."""
    name = section.get(key)
    if isinstance(name, str) and (Path(name).suffix or os.path.isfile(folder / name)):
        _anchor(section, key, folder)


def _anchor(section: dict[str, Any], key: str, folder: Path) -> None:
    """Replace the file name under `key`, with either kind of slash, by its path from `folder`."""
    section[key] = os.path.normpath(folder / section[key].replace("\\", "/"))
    note_input(section[key])  # no output may replace it, even if this run does not need it


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML. A line that fails is tried again with pasted signs and quotes made plain."""
    lines = text.split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError("the file is nested too deeply. Flatten it.") from None
        except ValueError as error:
            # Before Python 3.14, tomllib gives the place only in its message.
            message = str(error)
            place = re.search(r" \(at line (\d+), column \d+\)| \(at end of document\)", message)
            row = int(place[1]) - 1 if place and place[1] else len(lines) - 1
            plain = _plain_line(lines[row])
            if plain == lines[row]:
                reason = message[: place.start()] if place else message
                raise InputError(
                    f"line {row + 1}, {quote(lines[row].strip())}: not valid TOML ({reason}). "
                    "Put text and expressions in quotes, write numbers like 0.5 or 4e6, and "
                    "give each key once."
                ) from None
            lines[row] = plain


def _plain_line(line: str) -> str:
    """Return `line` with pasted signs, curly quotes and special spaces in their keyboard forms."""
    line = plain_signs(line)
    line = re.sub("[\u201c\u201d\u201e]", '"', line)
    line = re.sub("[\u2018\u2019]", "'", line)
    return re.sub("[\u00a0\u2000-\u200a\u202f]", " ", line)
