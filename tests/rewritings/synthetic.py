"""Random synthetic problems, as documents.

Each is well posed. Controls are bounded and stocks cannot grow without limit, so the value is
bounded; and small controls meet every bound and constraint. Each family returns its document, and
whether it is strictly concave, so that only one path is best.
"""

from rewritings import text


def between(random, low, high):
    return round(random.uniform(low, high), 3)


def benefit(random, control, size):
    """A strictly concave benefit from a control of about this size."""
    share = f"{control}/{size}"
    forms = [
        f"({share})^{between(random, 0.4, 0.8)}",
        f"log(0.1 + {share})",
        f"{share} - {between(random, 0.2, 0.6)}*({share})^2",
    ]
    return random.choice(forms)


def assemble(parameters, definitions, states, controls, payoff):
    return {
        "parameters": parameters,
        "definitions": definitions,
        "states": states,
        "controls": controls,
        "economics": {"payoff": payoff},
    }


def fishery(random):
    """One stock, which grows after the harvest, perhaps with a delay."""
    parameters = {"r": between(random, 0.3, 0.9), "K": random.choice([1, 10, 500])}
    growth = random.choice(
        [
            "S + r*S*(1 - S/K)",
            "0.5*S + K*(1 - exp(-(0.5 + r)*S/K))",
            "S*exp(r*(1 - S/K))",
            "0.7*S + (0.3 + r)*X[t-1] - r*X[t-1]^2/K",
        ]
    )
    states = {"X": {"initial": f"{between(random, 0.3, 1)}*K", "next": growth}}
    payoff = benefit(random, "H", "(0.3*K)")
    return assemble(parameters, {"S": "X - H"}, states, {"H": {"max": "X"}}, payoff), True


def awkward_fishery(random):
    """One stock with depensation, or with constant or increasing returns to the harvest."""
    parameters = {"r": between(random, 0.5, 1.2), "K": random.choice([1, 40])}
    depensation = f"S + r*S*(S/K - {between(random, 0.1, 0.3)})*(1 - S/K)"
    growth, payoff = random.choice(
        [
            (depensation, benefit(random, "H", "K")),
            (depensation, "2*H"),
            ("S + r*S*(1 - S/K)", f"H + {between(random, 0.1, 0.6)}*H^2/K"),
        ]
    )
    states = {"X": {"initial": f"{between(random, 0.45, 1)}*K", "next": growth}}
    return assemble(parameters, {"S": "X - H"}, states, {"H": {"max": "X"}}, payoff), False


def effort(random):
    """One stock fished by an effort with a rising cost, in years or continuously."""
    parameters = {"r": between(random, 0.3, 0.8), "K": 100, "q": between(random, 0.02, 0.06)}
    state = {"initial": between(random, 30, 100)}
    if random.random() < 0.5:
        state["rate"] = "r*X*(1 - X/K) - Y"
    else:
        state["next"] = "X + r*X*(1 - X/K) - Y"
    payoff = f"Y - {between(random, 0.1, 0.5)}*E - {between(random, 0.05, 0.2)}*E^2"
    document = assemble(parameters, {"Y": "q*E*X"}, {"X": state}, {"E": {"max": 10}}, payoff)
    document["harvest"] = "Y"
    return document, True


def stages(random):
    """Two to four stages of life, of which up to three are harvested. The first is the adults."""
    count = random.choice([2, 2, 2, 3, 3, 4])
    harvested = random.randint(1, min(count, 3))
    definitions = {}
    controls = {}
    for stage in range(count):
        definitions[f"S{stage}"] = f"N{stage}"
        if stage < harvested:
            definitions[f"S{stage}"] = f"N{stage} - H{stage}"
            controls[f"H{stage}"] = {"max": f"N{stage}", "share": between(random, 0.3, 1)}
    motions = [f"{between(random, 0.5, 0.7)}*S0 + 0.7*S1"]
    motions += [f"{between(random, 0.7, 0.9)}*S{stage + 1}" for stage in range(1, count - 1)]
    motions.append("6*b*(1 - exp(-S0/10))")
    states = {}
    for stage, motion in enumerate(motions):
        states[f"N{stage}"] = {"initial": between(random, 5, 15), "next": motion}
    payoff = " + ".join(benefit(random, control, 8) for control in controls)
    return assemble({"b": between(random, 1.8, 3)}, definitions, states, controls, payoff), True


def pollution(random):
    """A stock of emissions, perhaps with abatement, or with a temperature that follows it."""
    parameters = {"decay": between(random, 0.1, 0.4), "d": between(random, 0.01, 0.05)}
    controls = {"E": {"max": 3}}
    definitions = {"inflow": "E", "damage": "d*P^2"}
    payoff = f"{benefit(random, 'E', 1)} - damage"
    changes = {"P": "inflow - decay*P"}
    states = {"P": {"initial": between(random, 1, 6)}}
    extra = random.choice(["none", "none", "abatement", "temperature"])
    if extra == "abatement":
        controls["A"] = {"max": "E"}
        definitions["inflow"] = "E - A"
        payoff += f" - {between(random, 0.3, 1)}*A^2"
    if extra == "temperature":
        states["T"] = {"initial": between(random, -1, -0.2), "min": "-inf"}
        changes["T"] = "0.3*(P - 1 - T)"
        definitions["damage"] = "d*T^2"
    is_continuous = random.random() < 0.3
    for name, change in changes.items():
        if is_continuous:
            states[name]["rate"] = change
        else:
            states[name]["next"] = f"{name} + {change}"
    return assemble(parameters, definitions, states, controls, payoff), True


def lake(random):
    """A pollutant that the sediment recycles, so that there may be two basins."""
    parameters = {"b": between(random, 0.5, 0.8), "c": between(random, 0.1, 0.6)}
    definitions = {"recycled": "P^2/(1 + P^2)"}
    states = {"P": {"initial": between(random, 0.2, 2), "next": "P + L - b*P + recycled"}}
    payoff = f"{benefit(random, 'L', 0.5)} - c*P^2"
    return assemble(parameters, definitions, states, {"L": {"max": 1}}, payoff), False


def capital(random):
    """Output is consumed or invested, and investment may take a year to build."""
    parameters = {"alpha": between(random, 0.3, 0.5), "wear": between(random, 0.1, 0.3)}
    control = {"max": "0.8*output"}
    motion = "(1 - wear)*k + I"
    if random.random() < 0.3:
        control["previous"] = 0.2
        motion = "(1 - wear)*k + 0.5*I + 0.5*I[t-1]"
    states = {"k": {"initial": between(random, 0.5, 3), "next": motion}}
    definitions = {"output": "(0.1 + k)^alpha", "C": "output - I"}
    payoff = random.choice(["log(C)", "2*sqrt(C)"])
    return assemble(parameters, definitions, states, {"I": control}, payoff), True


# Those that are quick to solve come round more often.
FAMILIES = (fishery, pollution, awkward_fishery, stages, capital, effort)
FAMILIES += (fishery, lake, pollution, capital, fishery, pollution)


def add_features(document, random):
    """Give the problem a discount rate, and perhaps a scrap value, more bounds or a constraint."""
    economics = document["economics"]
    economics["discount"] = between(random, 0.03, 0.12)
    stock, state = next(iter(document["states"].items()))
    name, control = next(iter(document["controls"].items()))
    start = f"({state['initial']})"
    is_pollutant = stock == "P"

    if random.random() < 0.3:
        sign = "-" if is_pollutant else ""
        economics["scrap"] = f"{sign}{between(random, 0.2, 1)}*{stock}/{start}"
        economics["horizon"] = 15

    cap = f"{between(random, 0.2, 0.5)}*{start}"
    by_stock = f"0.1*{start} + {between(random, 0.1, 0.4)}*{stock}"
    by_time = f"(0.1 + 0.02*t)*{start}"
    limits = random.choice([[], [], [], [cap], [cap, by_stock], [cap, by_stock], [cap, by_time]])
    control["max"] = text.call("min", [str(control["max"]), *limits])
    if by_time in limits:
        economics["horizon"] = 15

    chance = random.random()
    if chance < 0.15 and is_pollutant:
        economics["constraints"] = [f"{stock} <= 2 + {start}"]
    elif chance < 0.15:
        economics["constraints"] = [f"{stock} >= {between(random, 0.4, 0.6)}*{start}"]
    elif chance < 0.22 and "next" in state:
        economics["constraints"] = [f"{name} <= {name}[t-1] + 0.05*{start}"]
        control["previous"] = f"0.05*{start}"


def random_problem(number, random):
    """The family's name, a document, and whether only one path is best."""
    make = FAMILIES[number % len(FAMILIES)]
    document, is_unique = make(random)
    add_features(document, random)
    return make.__name__, document, is_unique
