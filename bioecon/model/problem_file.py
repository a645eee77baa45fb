"""Finding and reading problem files."""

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
_ALTERNATIVES = [("payoff", "cost"), ("discount", "discount_factor"), ("next", "rate")]
LONGEST_CHAIN = 10  # of files that extend one another


def bundled_problems() -> dict[str, Path]:
    return {
        path.stem: path
        for path in sorted((BUNDLED / "problems").glob("*.toml"), key=lambda p: p.stem)
    }


def find(problem: str | os.PathLike[str], folder: Path = Path()) -> Path:
    """The file for a path or a bundled name."""
    name = os.fspath(problem)
    bundled = bundled_problems()
    if name in bundled and not os.path.isfile(folder / name):
        return bundled[name]
    if os.path.exists(folder / name) or Path(name).suffix or len(Path(name).parts) > 1:
        return folder / name
    raise unknown("problem", name, [*bundled, *(path.name for path in folder.glob("*.toml"))])


def read_spec(path: Path) -> Spec:
    with located(str(path)):
        return validate(_document(path, LONGEST_CHAIN))


def line_of(path: Path, text: str) -> int | None:
    """The first line that holds this expression."""
    lines = decode(read_bytes(path)).split("\n")
    return next(
        (k for k, line in enumerate(lines, 1) if text.strip().split("\n")[0] in line.split("#")[0]),
        None,
    )


def spec_from(document: Mapping[str, Any], name: str) -> Spec:
    """From a mapping with the keys of a problem file. Its files are in the working folder."""
    with located(name):
        try:
            return validate(_extended(_plain(document), Path(name), LONGEST_CHAIN))
        except RecursionError:
            raise InputError("it is nested too deeply. Flatten it.") from None


def _plain(value: Any) -> Any:
    """A copy in the types that TOML has, also of arrays and DataFrames."""
    if hasattr(value, "columns") or isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(part) for part in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _document(path: Path, links_left: int) -> dict[str, Any]:
    return _extended(_toml(decode(read_bytes(path))), path, links_left)


def _extended(document: dict[str, Any], path: Path, links_left: int) -> dict[str, Any]:
    _anchor_files(document, path.resolve().parent)
    parent = document.pop("extends", None)
    if parent is None:
        return document
    if not isinstance(parent, str):
        raise InputError("extends: give a bundled problem or a file name, in quotes.")
    if not links_left:
        raise InputError("these files extend each other in a circle. Remove one `extends`.")
    with located(f"extends {quote(parent)}"):
        inherited = _document(find(parent, path.parent), links_left - 1)
    for own in ("title", "source", "group", "summary"):
        inherited.pop(own, None)
    return _merged(inherited, document)


def _merged(
    base: dict[str, Any], changes: dict[str, Any], path: tuple[str, ...] = ()
) -> dict[str, Any]:
    """A key also replaces the one that it is an alternative to."""
    has_pairs = path == ("economics",) or (len(path) == 2 and path[0] == "states")
    replaced = {b for pair in _ALTERNATIVES for a, b in (pair, pair[::-1]) if a in changes}
    merged = {name: value for name, value in base.items() if not (has_pairs and name in replaced)}
    for name, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(name), dict)
        merged[name] = _merged(base[name], value, (*path, name)) if both_tables else value
    return merged


def _anchor_files(document: dict[str, Any], folder: Path) -> None:
    """Data files are named relative to the problem file, with either kind of slash."""
    groups = [document.get(name) for name in ("series", "surveys", "parameters")]
    sections = [
        document.get("history"),
        *(s for g in groups if isinstance(g, dict) for s in g.values()),
    ]
    for section in sections:
        if isinstance(section, dict) and isinstance(section.get("file"), str):
            section["file"] = os.path.normpath(folder / section["file"].replace("\\", "/"))
            note_input(section["file"])  # even if this run does not need it
    scenarios = document.get("scenarios")
    for scenario in scenarios.values() if isinstance(scenarios, dict) else ():
        if isinstance(scenario, dict):
            _anchor_model(scenario, "assessment", folder)
            if isinstance(scenario.get("assessment"), dict):
                _anchor_model(scenario["assessment"], "model", folder)


def _anchor_model(section: dict[str, Any], key: str, folder: Path) -> None:
    """A name that is no bundled problem is a file beside this one."""
    name = section.get(key)
    if isinstance(name, str) and (Path(name).suffix or os.path.isfile(folder / name)):
        section[key] = os.path.normpath(folder / name.replace("\\", "/"))
        note_input(section[key])


def _toml(text: str) -> dict[str, Any]:
    """Parse TOML. A line that fails is tried again with pasted signs and quotes made plain."""
    lines = text.split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError("the file is nested too deeply. Flatten it.") from None
        except ValueError as error:
            place = re.search(r" \(at line (\d+), column \d+\)| \(at end of document\)", str(error))
            row = int(place[1]) - 1 if place and place[1] else len(lines) - 1
            plain = _plain_line(lines[row])
            if plain == lines[row]:
                reason = str(error)[: place.start() if place else None]
                raise InputError(
                    f"line {row + 1}, {quote(lines[row].strip())}: not valid TOML ({reason}). "
                    "Put text and expressions in quotes, write numbers like 0.5 or 4e6, and "
                    "give each key once."
                ) from None
            lines[row] = plain


def _plain_line(line: str) -> str:
    line = re.sub("[\u201c\u201d\u201e]", '"', plain_signs(line))
    return re.sub("[\u00a0\u2000-\u200a\u202f]", " ", re.sub("[\u2018\u2019]", "'", line))
