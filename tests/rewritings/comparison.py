"""What differs between the answers to a problem and to its rewriting, in the original's units.

Only what the manual says is the same gets compared. Each comparison yields `Finding`s.
"""

from dataclasses import dataclass

import numpy as np

import bioecon
from rewritings.rewrite import IDLE

# Relative tolerances. Continuous time has looser ones, since each side chooses its own mesh.
VALUE = 1e-6
PATH = 1e-3
POINT = 1e-4
CONTINUOUS_VALUE = 2e-5
CONTINUOUS_PATH = 2e-2
POLICY = 1e-4  # the relative error to which the manual says that a policy is refined
CONTINUOUS_POLICY = 1e-3  # controls are held for a short step, which its errors leave out
STATED_ERRORS = 3  # they are estimates, not bounds
STEEP = 1e3  # a slope beyond this, in natural units, stands for an infinite one

# These are counted, but are not disagreements.
UNDETERMINED = "undetermined"
TIE = "another choice of the same value"
REFUSED = "refused on both sides"
UNSOLVED = "unsolved on both sides"
APART = (UNDETERMINED, TIE, REFUSED, UNSOLVED)


@dataclass(frozen=True)
class Finding:
    kind: str
    detail: str = ""

    @property
    def is_disagreement(self):
        return self.kind not in APART


def differences(kind, name, first, second, allowed):
    """A finding for the widest gap between two numbers or columns, if it is more than allowed."""
    first = np.atleast_1d(np.asarray(first, float))
    second = np.atleast_1d(np.asarray(second, float))
    is_same = np.isclose(first, second, rtol=0, atol=allowed, equal_nan=True)
    if is_same.all():
        return
    rows = np.flatnonzero(~is_same)
    row = rows[np.abs(first[rows] - second[rows]).argmax()]
    place = f" in row {row}" if len(first) > 1 else ""
    yield Finding(kind, f"{name}{place} is {first[row]:.8g}, and rewritten {second[row]:.8g}")


def largest(values):
    """The largest finite magnitude, or 0."""
    values = np.abs(np.asarray(values, float))
    return values[np.isfinite(values)].max(initial=0)


class Comparison:
    """Of the `original` and the `other` answer to one command."""

    def __init__(self, source, rewritten, original, other):
        self.source = source
        self.rewritten = rewritten
        self.original = original
        self.other = other
        self.states = list(source.problem.states)
        self.controls = list(source.problem.controls)
        self.variables = self.states + self.controls

    def findings(self, command):
        if isinstance(self.original, Exception) or isinstance(self.other, Exception):
            return list(self.errors())
        return list(getattr(self, command)())

    def errors(self):
        sides = {"original": self.original, "rewritten": self.other}
        errors = {side: one for side, one in sides.items() if isinstance(one, Exception)}
        detail = "; ".join(f"{side}: {error!r}" for side, error in errors.items())
        if not all(isinstance(error, bioecon.BioeconError) for error in errors.values()):
            yield Finding("crash", detail)
        elif len(errors) == 1:
            yield Finding("error on one side", detail)
        elif all(isinstance(error, bioecon.InputError) for error in errors.values()):
            yield Finding(REFUSED, detail)
        elif all(isinstance(error, bioecon.SolveError) for error in errors.values()):
            yield Finding(UNSOLVED, detail)
        else:
            yield Finding("different errors", detail)

    def size(self, name):
        """The size of a variable. It has a floor, so that noise about 0 is no difference."""
        if name in self.states:
            floor = self.source.size(self.source.family_of(name))
        else:
            floor = 1e-2 * min(self.size(state) for state in self.states)
        return max(floor, largest(self.original.table[name]))

    def payoff_size(self):
        return max(largest(self.original.table["payoff"]), 1e-6)

    def price_size(self, state):
        """A natural size for a shadow price: a year's payoff for the whole stock."""
        return self.payoff_size() / self.size(state)

    def optimize(self):
        first = self.original
        second = self.other
        tolerance = VALUE
        if self.source.is_continuous:
            stated = first.summary["value_error"] + second.summary["value_error"]
            tolerance = CONTINUOUS_VALUE + STATED_ERRORS * stated
        size = max(abs(first.summary["npv"]), first.table["payoff"].abs().sum())
        name = f"npv ({first.summary['grounds']}, {second.summary['grounds']})"
        values = (first.summary["npv"], second.summary["npv"])
        if found := list(differences("value", name, *values, tolerance * size)):
            yield from found
        elif len(first.table) != len(second.table):
            yield Finding("path", f"{len(first.table)} rows, and rewritten {len(second.table)}")
        elif found := list(self.path_differences()):
            yield found[0] if self.source.is_unique else Finding(TIE, found[0].detail)
        else:
            yield from list(self.path_price_differences())[:1]

    @property
    def path_tolerance(self):
        return CONTINUOUS_PATH if self.source.is_continuous else PATH

    def path_differences(self):
        for name in self.variables:
            allowed = self.path_tolerance * self.size(name)
            columns = (self.original.table[name], self.other.table[name])
            yield from differences("path", name, *columns, allowed)
        for name in self.states:
            allowed = self.path_tolerance * self.size(name)
            finals = (self.original.summary[f"final_{name}"], self.other.summary[f"final_{name}"])
            yield from differences("path", f"final_{name}", *finals, allowed)

    def path_price_differences(self):
        """In the years before any stock is gone, since many prices fit a stock that is."""
        first = self.original.table
        second = self.other.table
        sizes = np.array([self.size(name) for name in self.states])
        is_gone = (first[self.states].abs() < PATH * sizes).any(axis=1).cummax()
        for name in self.states:
            column = f"shadow_{name}"
            prices = (first[column][~is_gone], second[column][~is_gone])
            allowed = self.path_tolerance * max(largest(prices[0]), self.price_size(name))
            yield from differences("shadow price", column, *prices, allowed)
        if IDLE in second:
            prices = second[f"shadow_{IDLE}"]
            allowed = self.path_tolerance * self.payoff_size() / (largest(second[IDLE]) or 1)
            yield from differences(
                "shadow price", "shadow_idle", [0] * len(prices), prices, allowed
            )

    def is_same_point(self, first, second, tolerance):
        gaps = [abs(first[name] - second[name]) / self.size(name) for name in self.variables]
        return max(gaps) <= tolerance

    def described(self, row):
        where = ", ".join(f"{name} = {row[name]:.6g}" for name in self.variables)
        return f"{row.get('verdict', row['kind'])} at {where}"

    def pairs(self, first, second, tolerance):
        """The pairs of rows that are at one point."""
        return [(a, b) for a in first for b in second if self.is_same_point(a, b, tolerance)]

    def unpaired(self, kind, rows, others, tolerance):
        """One finding for the rows that are at none of the other rows' points."""
        alone = [row for row in rows if not self.pairs([row], others, tolerance)]
        if alone:
            yield Finding(kind, f"{len(alone)} of {len(rows)}, first {self.described(alone[0])}")

    def steady_state(self):
        """A continuum shows only examples, so a point need not be among them."""
        first = self.original.table.to_dict("records")
        second = self.other.table.to_dict("records")
        first_is_range = "whole range" in self.original.notes
        second_is_range = "whole range" in self.other.notes
        may_add_range = self.rewritten.idle_eigenvalue == self.neutral_eigenvalue
        if first_is_range != second_is_range and not may_add_range:
            side = "original" if first_is_range else "rewritten"
            yield Finding("continuum on one side", f"only the {side} has a whole range")
        if not second_is_range:
            yield from self.unpaired("steady state lost", first, second, POINT)
        if not first_is_range:
            yield from self.unpaired("steady state gained", second, first, POINT)
        for pair in self.pairs(first, second, POINT):
            yield from self.steady_differences(*pair)

    def steady_differences(self, first, second):
        where = self.described(first)
        if UNDETERMINED in (first["verdict"], second["verdict"]):
            yield Finding(UNDETERMINED, f"{where}, and rewritten {second['verdict']}")
        elif first["verdict"] != second["verdict"]:
            grounds = f"({first['grounds']}, {second['grounds']})"
            yield Finding("opposite verdicts", f"{where}, rewritten {second['verdict']} {grounds}")
        if self.rewritten.keeps_kinds and first["kind"] != second["kind"]:
            yield Finding("kind", f"{where}: {first['kind']}, and rewritten {second['kind']}")
        payoffs = (first["payoff"], second["payoff"])
        yield from differences("value", f"{where}: payoff", *payoffs, PATH * self.payoff_size())
        for name in self.states:
            column = f"shadow_{name}"
            steep = STEEP * self.price_size(name)
            prices = np.clip([first[column], second[column]], -steep, steep)
            allowed = PATH * max(largest(prices), self.price_size(name))
            yield from differences("shadow price", f"{where}: {column}", *prices, allowed)

    @property
    def neutral_eigenvalue(self):
        return 0 if self.source.is_continuous else 1

    def equilibria(self):
        for kind in ("no harvest", "msy"):
            first = self.original.table.query("kind == @kind").to_dict("records")
            second = self.other.table.query("kind == @kind").to_dict("records")
            if kind == "msy" and not self.has_comparable_msy():
                continue
            if kind == "no harvest" and "whole range" in self.original.notes:
                continue
            if kind == "msy" and self.is_capped_tie(first, second):
                yield Finding(TIE, self.described(second[0]))
                continue
            yield from self.unpaired(f"equilibrium lost ({kind})", first, second, PATH)
            yield from self.unpaired(f"equilibrium gained ({kind})", second, first, PATH)
            found = []
            for pair in self.pairs(first, second, PATH):
                found += self.equilibrium_differences(*pair)
            yield from found[:1]

    def is_capped_tie(self, first, second):
        """Whether two MSY rows take the same from different stocks, as they may under a cap."""
        bounds = [str(table.get("max")) for table in self.source.document["controls"].values()]
        is_capped = any(bound.startswith("min(") for bound in bounds)
        if not (is_capped and first and second) or self.pairs(first, second, PATH):
            return False
        return all(np.isclose(first[0][name], second[0][name], PATH) for name in self.controls)

    def has_comparable_msy(self):
        """Not if a side asks what the harvest is, as it may when the problem does not say."""
        is_asked = "For MSY," in self.original.notes + self.other.notes
        return self.rewritten.keeps_msy and not is_asked

    def equilibrium_differences(self, first, second):
        where = self.described(first)
        totals = ["abundance"]
        # A harvest that is read off the equations is in the new units of the controls.
        if "harvest" in self.source.document or not self.rewritten.factors:
            totals.append("harvest")
        for name in totals:
            allowed = PATH * (largest(self.original.table[name]) or 1)
            yield from differences(name, f"{where}: {name}", first[name], second[name], allowed)
        expected = first["eigenvalue"]
        if self.rewritten.idle_eigenvalue is not None:
            expected = max(expected, self.rewritten.idle_eigenvalue)
        roots = np.minimum([expected, second["eigenvalue"]], STEEP)
        allowed = 10 * PATH * max(largest(roots), 0.1)
        yield from differences("stability", f"{where}: eigenvalue", *roots, allowed)
        is_clear = abs(expected - self.neutral_eigenvalue) > allowed
        if is_clear and first["stable"] != second["stable"]:
            yield Finding(
                "stability", f"{where}: stable is {first['stable']} only as first written"
            )

    def policy(self):
        first = self.original
        second = self.other
        if first.passed != second.passed:
            yield Finding("check", f"passed is {first.passed}, and rewritten {second.passed}")
        if len(first.table) != len(second.table):
            yield Finding("policy", f"{len(first.table)} rows, and rewritten {len(second.table)}")
            return
        floor = CONTINUOUS_POLICY if self.source.is_continuous else POLICY
        tolerance = floor + STATED_ERRORS * self.stated_error("value_error")
        values = (first.table["value"], second.table["value"])
        if found := list(differences("value", "value", *values, tolerance * largest(values[0]))):
            yield from found
            return
        tolerance = self.path_tolerance + STATED_ERRORS * self.stated_error("control_error")
        kind = "policy" if self.source.is_unique else TIE
        for name in self.controls:
            columns = (first.table[name], second.table[name])
            yield from differences(kind, name, *columns, tolerance * self.size(name))

    def stated_error(self, name):
        """The two policies' relative errors together: each the worst of its rows and summary."""
        answers = (self.original, self.other)
        return sum(largest([*one.table["error"], one.summary[name]]) for one in answers)
