"""The problems that are rewritten: the bundled ones that have a payoff, and random ones."""

import tomllib
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from random import Random

import bioecon
from rewritings import text
from rewritings.synthetic import random_problem

FOLDER = Path(__file__).parents[2] / "problems"
BUNDLED_EVERY = 6  # seeds

# Data and scenarios play no part here, and shocks that multiply a stock would not survive a shift.
KEPT = (
    *("start", "abundance", "harvest", "reference", "sets", "parameters", "definitions"),
    *("states", "controls", "economics"),
)
# These are linear in a control or have several basins, so that two paths might tie.
MAY_TIE = (
    *("baranov", "delayed-recruitment", "fin-whale", "gordon-schaefer", "gordon-schaefer-textbook"),
    *("irreversible-capital", "shallow-lake", "timber-rotation"),
)


@dataclass(frozen=True)
class Source:
    name: str
    document: dict
    is_unique: bool  # whether only one path is best
    horizon: int = 15

    @cached_property
    def problem(self):
        return bioecon.load(self.document)

    @cached_property
    def initial(self):
        """The initial value of each state, by its column."""
        first = self.problem.simulate(horizon=1).table.iloc[0]
        return {name: float(first[name]) for name in self.problem.states}

    @property
    def is_continuous(self):
        return text.motion_key(self.document) == "rate"

    def family_of(self, column):
        """The state or control that a column belongs to: N for N_3."""
        if column in self.document["states"] or column in self.document["controls"]:
            return column
        return column.rpartition("_")[0]

    def size(self, family):
        """A state's largest initial value, or 1 if it starts at 0."""
        members = [abs(x) for name, x in self.initial.items() if self.family_of(name) == family]
        return max(members) or 1.0


def read(name):
    """A bundled problem's document, merged with the one that it extends."""
    document = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    if "extends" not in document:
        return document
    merged = read(document.pop("extends"))
    for key, value in document.items():
        if isinstance(value, dict):
            merged[key] = merged.get(key, {}) | value
        else:
            merged[key] = value
    return merged


@cache
def bundled_names():
    names = sorted(path.stem for path in FOLDER.glob("*.toml"))
    return [name for name in names if {"payoff", "cost"} & set(read(name).get("economics", {}))]


def pin_abundance(document):
    """State the default abundance, which would otherwise change with the order of the states."""
    first = next(iter(document["states"]))
    index = first.partition("[")[2].rstrip("]")
    document.setdefault("abundance", f"sum({first}, {index})" if index else first)


def bundled(name):
    document = {key: value for key, value in read(name).items() if key in KEPT}
    pin_abundance(document)
    return Source(name, document, is_unique=name not in MAY_TIE)


def source_of(seed):
    """Every sixth seed takes the next bundled problem, and the others make a random one."""
    turn, place = divmod(seed, BUNDLED_EVERY)
    if place == 0:
        names = bundled_names()
        return bundled(names[turn % len(names)])
    name, document, is_unique = random_problem(seed - turn - 1, Random(seed))
    pin_abundance(document)
    return Source(f"random-{name}", document, is_unique)
