"""Writes api.md from the docstrings."""

import inspect
import re
import textwrap
from pathlib import Path

import bioecon

HEAD = (
    "# API reference\n\nMade from the docstrings by [api.py](api.py). [Python](python.md) is "
    "the guide."
)
FIRST = ["load", "Problem", "Result"]


def body(thing: object) -> str:
    text, *sections = re.split(
        r"^(Args|Returns|Raises|Example):\n", inspect.getdoc(thing) or "", flags=re.M
    )
    parts = [text.strip()]
    for heading, lines in zip(sections[::2], map(textwrap.dedent, sections[1::2])):
        entries = re.sub(r"\n +", " ", lines.strip())
        if heading == "Example":
            parts.append(f"```pycon\n{lines.strip()}\n```")
        elif heading == "Args":
            parts.append(re.sub(r"^(\w+):", r"- `\1`:", entries, flags=re.M))
        else:
            parts.append(f"*{heading}* {' '.join(entries.split())}")
    return "\n\n".join(parts)


def call(name: str, function) -> str:
    signature = inspect.signature(function)
    plain = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"`{name}{inspect.Signature(plain)}`\n\n{body(function)}"


def page() -> str:
    parts = [HEAD]
    for name in dict.fromkeys([*FIRST, *sorted(bioecon.__all__)]):
        if inspect.isfunction(thing := getattr(bioecon, name)):
            parts.append(f"## {name}\n\n{call(name, thing)}")
        elif isinstance(thing, type):
            parts.append(f"## {name}\n\n{body(thing)}")
            for member, value in [
                pair
                for base in thing.__mro__[::-1]
                if base.__module__.startswith("bioecon.problem") or base is thing
                for pair in vars(base).items()
            ]:
                if member[0] != "_" and inspect.isfunction(value):
                    parts.append(f"### {name}.{member}\n\n{call(member, value)}")
                elif member[0] != "_" and isinstance(value, property):
                    parts.append(f"`{member}`: {body(value)}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
