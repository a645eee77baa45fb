"""Ways to write a problem differently without changing it.

Each takes a source, a copy of its document to edit, and a random generator. It returns a
`Rewritten`, or None if it does not apply to that problem.
"""

from copy import deepcopy
from dataclasses import dataclass, field
from random import Random

from rewritings import text

IDLE = "idle"
COMMANDS = ("optimize", "steady_state", "equilibria", "policy")


@dataclass(frozen=True)
class Rewritten:
    """A document, and how its answers relate to the original's.

    A quantity is its factor times the original one, plus its shift. Beside states and controls,
    "payoff" and "abundance" may have factors.
    """

    document: dict
    factors: dict = field(default_factory=dict)
    shifts: dict = field(default_factory=dict)
    commands: tuple = COMMANDS  # those whose answer must be the same
    idle_eigenvalue: float | None = None  # that of an added state
    keeps_kinds: bool = True  # of steady states, which say whether a bound binds
    keeps_msy: bool = True
    years: int = 1  # that each of the original's years has become

    def forward(self, name, value):
        return value * self.factors.get(name, 1) + self.shifts.get(name, 0)

    def back(self, name, value):
        return (value - self.shifts.get(name, 0)) / self.factors.get(name, 1)


def wrap(table, key, template):
    """Put an entry, if there is one, in a template. In a min or max, each argument goes in it."""

    def wrapped(expression):
        if expression in ("inf", "-inf"):
            return expression
        for function in ("min", "max"):
            parts = text.arguments(expression, function)
            if len(parts) > 1:
                return text.call(function, [template.format(part) for part in parts])
        return template.format(expression)

    if key in table:
        table[key] = text.each(table[key], wrapped)


def units(source, document, random):
    """Measure each state and control, and the payoff, in a unit of its own."""

    def any_factor():
        return float(f"{10 ** random.uniform(-9, 9):.2g}")

    factors = {text.family(key): any_factor() for key in text.variables(document)}
    abundance = document["abundance"]
    originals = {name: f"({{}}/{factor})" for name, factor in factors.items()}
    text.edit(document, lambda expression: text.substitute(expression, originals))
    for key, table in text.variables(document).items():
        factor = factors[text.family(key)]
        for entry in text.EXPRESSION_KEYS:
            wrap(table, entry, f"{factor}*({{}})")
        if "values" in table:
            table["values"] = [factor * value for value in table["values"]]
    if abundance in factors:
        document["abundance"] = abundance
        factors["abundance"] = factors[abundance]
        wrap(document, "reference", f"{factors[abundance]}*({{}})")
    factors["payoff"] = any_factor()
    for entry in ("payoff", "cost", "scrap"):
        wrap(document["economics"], entry, f"{factors['payoff']}*({{}})")
    return Rewritten(document, factors=factors)


def origin(source, document, random):
    """Measure one state from another origin. The abundance is still counted from the old one."""
    key = random.choice(list(document["states"]))
    name = text.family(key)
    distance = float(f"{random.uniform(1.5, 5) * source.size(name):.2g}")
    shift = random.choice([-distance, distance])
    original = {name: f"({{}} - ({shift}))"}
    text.edit(document, lambda expression: text.substitute(expression, original))
    state = document["states"][key]
    state.setdefault("min", 0)
    for entry in ("initial", "next", "min", "max"):
        wrap(state, entry, f"({{}}) + ({shift})")
    # A stock that may be negative is told of no MSY. Every source counts its first state.
    is_signed = shift < 0 and key == next(iter(document["states"]))
    return Rewritten(document, shifts={name: shift}, keeps_msy=not is_signed)


def with_idle_state(source, document, random, *, decay, inflow):
    """Add a state that starts at 0 and affects nothing, before or after the others."""
    change = f"{inflow} - {decay}*{IDLE}"
    state = {"initial": 0}
    if source.is_continuous:
        state["rate"] = change
        eigenvalue = -decay
    else:
        state["next"] = f"{IDLE} + {change}"
        eigenvalue = 1 - decay
    if random.random() < 0.4:
        state["min"] = "-inf"
    if random.random() < 0.5:
        document["states"] = {IDLE: state} | document["states"]
    else:
        document["states"][IDLE] = state
    # A running total never comes to rest, and no grid holds it.
    is_total = decay == 0 and inflow != "0"
    commands = ("optimize",) if is_total else COMMANDS
    return Rewritten(document, commands=commands, idle_eigenvalue=eigenvalue, keeps_kinds=False)


def still_state(source, document, random):
    """Add an idle state that stays at 0."""
    decay = random.choice([0, 0.5, 0.5])
    return with_idle_state(source, document, random, decay=decay, inflow="0")


def driven_state(source, document, random):
    """Add an idle state that is fed by a control or a stock that is never negative."""
    tables = text.variables(document)
    drivers = [key for key, table in tables.items() if "min" not in table and "[" not in key]
    decay = random.choice([0, 0.5, 0.5])
    return with_idle_state(source, document, random, decay=decay, inflow=random.choice(drivers))


def reordered(items, random):
    """The items in another order, if there is one."""
    items = list(items)
    order = list(range(len(items)))
    while len(order) > 1 and order == sorted(order):
        random.shuffle(order)
    return [items[place] for place in order]


def order(source, document, random):
    """Reorder keys, states, terms, the arguments of min and max, and controls if bounds allow."""

    def reordered_expression(expression):
        if "<" in expression or ">" in expression:
            return expression
        for function in ("min", "max"):
            parts = text.arguments(expression, function)
            if len(parts) > 1:
                return text.call(function, reordered(parts, random))
        return " ".join(reordered(text.terms(expression), random)).removeprefix("+ ")

    text.edit(document, reordered_expression)
    controls = document["controls"]
    bounds = [table.get(key) for table in controls.values() for key in ("min", "max")]
    sections = ["parameters", "states", "economics"]
    if text.names_in(bounds).isdisjoint(controls):
        sections.append("controls")
    for section in sections:
        document[section] = dict(reordered(document[section].items(), random))
    return Rewritten(dict(reordered(document.items(), random)))


def zero_term(source, document, random):
    """Add a nonlinear term, finite everywhere, times a parameter that is 0."""
    document["parameters"]["nothing"] = 0
    key = random.choice(list(document["states"]))
    stock = f"({key}/{source.size(text.family(key))})"
    control = random.choice(list(document["controls"]))
    forms = [f"{stock}^3", f"sin(3*{stock})", f"{stock}^2/(1 + {stock}^2)"]
    if "[" in key or random.random() < 0.5:
        table = document["states"][key]
        entry = text.motion_key(document)
    else:
        table = document["economics"]
        entry = text.objective_key(document)
        forms.append(f"{stock}*{control}^2")
    wrap(table, entry, f"{{}} + nothing*{random.choice(forms)}")
    return Rewritten(document)


def slack_bound(source, document, random):
    """Add a cap far above a stock, or a second limit on a control that its first one implies."""
    choices = []
    for key, table in document["states"].items():
        if "max" not in table and table["initial"] != 0:
            choices.append((table, random.choice([100, 10_000]) * source.size(text.family(key))))
    for table in document["controls"].values():
        if "max" in table:
            limits = text.arguments(table["max"], "min")
            choices.append((table, text.call("min", [*limits, f"2*({limits[0]}) + 1"])))
    if not choices:
        return None
    table, bound = random.choice(choices)
    table["max"] = bound
    return Rewritten(document)


def bound_as_constraint(source, document, random):
    """Move one upper limit of a control to the constraints."""
    bounded = [name for name, table in document["controls"].items() if "max" in table]
    if not bounded:
        return None
    name = random.choice(bounded)
    control = document["controls"][name]
    limits = text.arguments(control.pop("max"), "min")
    moved = limits.pop(random.randrange(len(limits)))
    if limits:
        control["max"] = text.call("min", limits)
    document["economics"].setdefault("constraints", []).append(f"{name} <= {moved}")
    return Rewritten(document, keeps_kinds=False)


def written_out(source, document, random):
    """Replace each definition by its text. A lag on it becomes a lag on each of its variables."""
    if "sets" in document or not document.get("definitions"):
        return None
    definitions = document.pop("definitions")

    def expanded(match):
        name, lag = match.groups()
        if name not in definitions:
            return match[0]
        body = text.REFERENCE.sub(expanded, definitions[name])
        if lag:
            body = text.substitute(body, dict.fromkeys(text.variables(document), "{}" + lag))
        return f"({body})"

    text.edit(document, lambda expression: text.REFERENCE.sub(expanded, expression))
    return Rewritten(document)


def cost(source, document, random):
    """Minimise minus the payoff, or maximise minus the cost. A cost is told of no MSY."""
    economics = document["economics"]
    if "cost" in economics:
        economics["payoff"] = f"-({economics.pop('cost')})"
    else:
        economics["cost"] = f"-({economics.pop('payoff')})"
    return Rewritten(document, keeps_msy=False)


def long_step(source, document, random):
    """Call each year a step of several, with the yearly discount rate that compounds alike."""
    if source.is_continuous or {"step", "series", "history"} & {*document}:
        return None
    economics = document["economics"]
    if (
        text.names_in(text.whole_text(document)) & {"t", "year", "step"}
        or "discount" not in economics
    ):
        return None
    document["step"] = years = random.choice([2, 5, 10])
    economics["discount"] = (1 + economics["discount"]) ** (1 / years) - 1
    if economics.get("horizon", "inf") != "inf":
        economics["horizon"] *= years
    return Rewritten(document, commands=("optimize", "steady_state", "policy"), years=years)


def trend(source, document, random):
    """Multiply the payoff by a state that grows by itself, and divide it by the same in time."""
    rate, first = random.choice([0.02, 0.3]), random.choice([1e-9, 2.0, 1e9])
    if source.is_continuous:
        motion = {"rate": f"{rate}*trend"}
    else:
        motion = {"next": f"exp({rate}*({document.get('step', 1)}))*trend"}
    document["states"]["trend"] = {"initial": first, **motion}
    template = f"({{}})*trend/({first}*exp({rate}*t))"
    wrap(document["economics"], text.objective_key(document), template)
    return Rewritten(document, commands=("optimize",))


def next_value(source, document, random):
    """Add a state's next value to the payoff, and take its equation away."""
    key = random.choice(list(document["states"]))
    if source.is_continuous or "[" in key:
        return None
    gap = f"({key}[t+1] - ({document['states'][key]['next']}))/{source.size(key)}"
    economics = document["economics"]
    economics[text.objective_key(document)] += f" + {gap}"
    return Rewritten(document)


def idle_kink(source, document, random):
    """Charge for a stock above a level that it never reaches."""
    key = random.choice(list(document["states"]))
    if "[" in key:
        return None
    entry = text.objective_key(document)
    charge = f"max({key}/{source.size(key)} - 1000, 0)"
    document["economics"][entry] += f" {'+' if entry == 'cost' else '-'} {charge}"
    return Rewritten(document)


def shown(source, document, random):
    """Show a new definition."""
    definitions = document.setdefault("definitions", {})
    definitions["earnings"] = document["economics"][text.objective_key(document)]
    document["show"] = ["earnings"]
    return Rewritten(document, commands=("optimize", "steady_state"))


REWRITINGS = {
    rewriting.__name__: rewriting
    for rewriting in (
        *(units, origin, still_state, driven_state, order),
        *(zero_term, slack_bound, bound_as_constraint, written_out, cost),
        *(long_step, trend, next_value, idle_kink, shown),
    )
}


def rewrite(source, name, seed):
    """The source rewritten in the named way, or None. It depends on no solver."""
    return REWRITINGS[name](source, deepcopy(source.document), Random(f"{seed} {name}"))
