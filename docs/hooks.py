"""Turns the manual, which is written to be read in the repository, into a site that stands alone.

The README becomes the home page, each linked file outside docs/ gets a page, and equations are
typeset as MathML. MkDocs calls the functions whose names begin with `on_`.
"""

import html
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel

DOCS = Path(__file__).parent
ROOT = DOCS.parent
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
NAMED_BLOCK = re.compile(r"^```(\w+) (\S+)$", re.M)
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
LANGUAGES = {".py": "python", ".toml": "toml", ".ipynb": "json"}


def address(path: Path) -> str:
    """Return where a file or folder of the repository is found in the site."""
    if path.is_relative_to(DOCS) and path.suffix != ".py":
        return path.relative_to(DOCS).as_posix()
    if path == ROOT / "README.md":
        return "index.md"
    return f"source/{path.relative_to(ROOT).as_posix()}.md"


def linked_paths(path: Path) -> dict[str, Path]:
    """Return what each link in a file leads to. A folder leads to the files in it."""
    if path.is_dir():
        return {file.name: file for file in sorted(path.iterdir()) if file.suffix in LANGUAGES}
    if path.suffix != ".md":
        return {}
    links = LINK.findall(path.read_text("utf-8"))
    return {link: (path.parent / link).resolve() for link in links}


def markdown_of(path: Path) -> str:
    """Return the page for a file or a folder, with its links pointing into the site."""
    if not path.exists():
        raise PluginError(f"the manual links to {path}, which does not exist.")
    title = f"# {path.relative_to(ROOT).as_posix()}\n\n"
    targets = linked_paths(path)
    if path.is_dir():
        text = title + "".join(f"- [`{name}`]({name})\n" for name in targets)
    elif path.suffix == ".md":
        text = NAMED_BLOCK.sub(r'```\1 title="\2"', path.read_text("utf-8"))
    else:
        return f"{title}````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}````\n"
    folder = Path(address(path)).parent

    def within_site(link: re.Match) -> str:
        return Path(os.path.relpath(address(targets[link[0]]), folder)).as_posix()

    return LINK.sub(within_site, text)


def on_files(files, config):
    """Rewrite each page of the manual, and add one for all that the pages link to."""
    waiting = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
    done = set()
    while waiting:
        path = waiting.pop()
        if path in done or not address(path).endswith(".md"):
            continue
        done.add(path)
        text = markdown_of(path)
        is_source = address(path).startswith("source/")
        if is_source:
            text = f"---\nsearch:\n  exclude: true\n---\n{text}"
        if written := files.get_file_from_path(address(path)):
            files.remove(written)
        inclusion = InclusionLevel.NOT_IN_NAV if is_source else InclusionLevel.INCLUDED
        files.append(File.generated(config, address(path), content=text, inclusion=inclusion))
        waiting += linked_paths(path).values()
    return files


def on_page_content(content, page, config, files):
    """Typeset the equations."""

    def mathml(equation: re.Match) -> str:
        display = "block" if equation[1] == "div" else "inline"
        return convert(html.unescape(equation[2]).strip(), display=display)

    return EQUATION.sub(mathml, content)
