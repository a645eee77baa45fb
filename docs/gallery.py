"""Writes gallery.md, and draws a picture of each bundled problem."""

import io
import shlex
from pathlib import Path

from PIL import Image

import bioecon
from bioecon.model.problem_file import bundled_problems, read_spec

HERE = Path(__file__).parent
HEAD = """# Gallery

Each bundled problem, with the command that draws it when given `--plot FILE`. Copy one to edit with
`bioecon new FILE --from NAME`. This page is made by [gallery.py](gallery.py)."""
OWN = {  # the rest show their optimal path, or without a payoff their production curve
    "bering-bowhead": ("reconstruct", {}),
    "dice-2016r": ("optimize", {}),
    "exponential": ("simulate", {"horizon": 30}),
    "gray-whale": ("reconstruct", {}),
    "harp-seal": ("steady", {"discount": "0:0.1:0.02"}),
    "open-access": ("simulate", {}),
    "recruitment": ("simulate", {"horizon": 30}),
    "reef-fishery": ("policy", {"rule": "E=y*s^gamma"}),
    "shallow-lake": ("optimize", {"horizon": "inf", "vary": "x=0.8,0.84"}),
    "timber-rotation": ("policy", {}),
    "uneven-aged-forest": ("optimize", {"horizon": 150}),
}


def shown(name: str) -> tuple[str, dict]:
    economics = read_spec(bundled_problems()[name]).economics
    usual = (
        ("optimize", {"horizon": 40}) if economics.payoff or economics.cost else ("equilibria", {})
    )
    return OWN.get(name, usual)


def command(name: str) -> str:
    verb, settings = shown(name)
    words = ["bioecon", verb, name]
    for flag, value in settings.items():
        words += [f"--{flag}", str(value)]
    return shlex.join(words)


def page() -> str:
    parts = [HEAD]
    for group, rows in bioecon.problems().table.groupby("group"):
        parts.append(f"## {group}")
        for row in rows.itertuples():
            parts.append(
                f"**{row.title}.** {row.summary}\n\n`{command(row.name)}`\n\n"
                f"![{row.title}](gallery/{row.name}.png)"
            )
    return "\n\n".join(parts) + "\n"


def draw(name: str) -> None:
    """With few colours, to keep the repository small."""
    verb, settings = shown(name)
    settings = {n: dict([v.split("=")]) if "=" in str(v) else v for n, v in settings.items()}
    result = getattr(bioecon.load(name), verb.replace("steady", "steady_state"))(**settings)
    result.plot().savefig(buffer := io.BytesIO(), dpi=72)
    Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(
        HERE / "gallery" / f"{name}.png", optimize=True
    )


if __name__ == "__main__":
    (HERE / "gallery").mkdir(exist_ok=True)
    (HERE / "gallery.md").write_text(page(), encoding="utf-8")
    for name in bundled_problems():
        draw(name)
