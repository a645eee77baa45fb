"""This module writes out an age- and sex-structured stock as ordinary equations.

It is the International Whaling Commission's BALEEN II model. With S = exp(-M), age at
recruitment tr and age at first birth tm (a plus group), each year in order:

    catch      ages tr and over of each sex are multiplied by 1 - catch/recruited
    survival   everything is multiplied by S and ages one year
    births     calves of each sex = f0 W (1 + A (1 - (P/P0)^z)), from the new year's W and P

N counts ages 1 and over, P the recruited ages and W the females of age tm. Unexploited, N = K,
P0 = K S^(tr-1) and f0 = (1 - S)/S^tm. Taking a fraction F a year needs fecundity to rise by

    h(F) = (1 - S (1 - F)) / ((1 - S) (1 - F)^(tm - tr)),

so that yield is proportional to F (1 - (h - 1)/A)^(1/z). Its peak lies at F = MSYR and
P/P0 = L = MSYL when  z L^z/(1 - L^z) = F h'/(h - 1)  and  A = (h - 1)/(1 - L^z).
"""

from collections.abc import Callable
from typing import Any

from bioecon import limits
from bioecon.errors import InputError, located
from bioecon.model.schema import AgeStructure, Control, Root, Spec, State

SEXES = ("female", "male")


def expand(spec: Spec, life: AgeStructure, whole: Callable[[str], int]) -> Spec:
    """Return `spec` with the states, controls, definitions and roots that `life` implies.

    `whole` evaluates an expression in the parameters that must be a whole number.
    """

    def years(key: str, most: int, least: int) -> int:
        with located(f"age_structure.{key}"):
            return limits.count("it", whole(getattr(life, key)), most, least)

    tm = years("age_at_first_birth", limits.AGE, least=1)
    tr = years("age_at_recruitment", limits.AGE, least=1)
    lag = years("lag", limits.LAG, least=0)
    if tr > tm:
        raise InputError(
            f"age_structure: the age at recruitment ({tr}) must not exceed the age at first birth "
            f"({tm})."
        )
    generated: dict[str, dict[str, Any]] = {
        "definitions": _totals(tm, tr) | _births(life, tm, tr, lag),
        "roots": _roots(life, tm, tr),
        "states": _states(life, tm, tr),
        "controls": {
            f"catch_{sex}": Control(
                label=f"Catch of {sex}s", max=f"recruited_{sex}", share=f"recruited_{sex}"
            )
            for sex in SEXES
        },
    }
    users_names = {
        *spec.parameters,
        *spec.definitions,
        *spec.roots,
        *spec.states,
        *spec.controls,
        *spec.series,
    }
    clashes = users_names & {name for section in generated.values() for name in section}
    if clashes:
        name = min(clashes)
        raise InputError(
            f"age_structure: this section defines {name} itself. Rename your own {name}."
        )
    update = {key: section | getattr(spec, key) for key, section in generated.items()}
    totals = {
        "abundance": spec.abundance or "N",
        "harvest": spec.harvest or " + ".join(generated["controls"]),
    }
    return spec.model_copy(update=update | totals)


def _sum_over_ages(sex: str, ages: range) -> str:
    return " + ".join(f"{sex}_{age}" for age in ages)


def _totals(tm: int, tr: int) -> dict[str, str]:
    """Return the definitions of the recruited stock of each sex, and of N, P and W."""
    return {
        **{f"recruited_{sex}": _sum_over_ages(sex, range(tr, tm + 1)) for sex in SEXES},
        "N": " + ".join(_sum_over_ages(sex, range(1, tm + 1)) for sex in SEXES),
        "P": "recruited_female + recruited_male",
        "W": f"female_{tm}",
    }


def _survivors(sex: str, age: int, tm: int, tr: int) -> str:
    """Return the text of next year's number at `age`, for ages 1 and over."""
    source_ages = [age - 1]
    if age == tm:  # the plus group also keeps its own survivors
        source_ages.append(tm)
    terms = []
    for source_age in source_ages:
        term = f"{sex}_{source_age}"
        if source_age >= tr:
            term += f"*(1 - catch_{sex}/recruited_{sex})"
        terms.append(term)
    return f"survival*({' + '.join(terms)})"


def _fecundity_rise(rate: str, gap: int) -> tuple[str, str]:
    """Return the texts of h - 1 and of h' at the harvest rate `rate`.

    `gap` is the number of years from the first age that is caught to the age at first birth.
    """
    h = f"(1 - survival*(1 - {rate}))/((1 - survival)*(1 - {rate})^{gap})"
    slope = f"{h}*(survival/(1 - survival*(1 - {rate})) + {gap}/(1 - {rate}))"
    return f"({h} - 1)", slope


def _births(life: AgeStructure, tm: int, tr: int, lag: int) -> dict[str, str]:
    """Return the definitions that lead to `calves`, next year's births of each sex.

    Fecundity responds to the recruited stock `lag` years before the births. With a depensation
    threshold d, that response is multiplied by q (2 - q), where q = min(1, P/(d P0)).
    """
    new_recruits = " + ".join(f"{sex}_{tr - 1}" for sex in SEXES)
    next_recruited = f"survival*(P - catch_female - catch_male + {new_recruits})"
    density = f"P[t-{lag - 1}]" if lag else next_recruited
    threshold = f"({life.depensation})"
    q = f"min(1, {density}/(max({threshold}, 1e-9)*P0))"  # the max avoids dividing by d = 0
    depensation = f"where({threshold} > 0, {q}*(2 - {q}), 1)"
    rise, _ = _fecundity_rise(f"({life.msyr})", tm - tr)
    return {
        "survival": f"exp(-({life.mortality}))",
        "P0": f"({life.size})*survival^{tr - 1}",
        "A": f"{rise}/(1 - ({life.msyl})^z)",
        "compensation": f"A*(1 - ({density}/(P0*({life.capacity})))^z)*{depensation}",
        "calves": (
            f"(1 - survival)/survival^{tm}*{_survivors('female', tm, tm, tr)}*(1 + compensation)"
        ),
    }


def _roots(life: AgeStructure, tm: int, tr: int) -> dict[str, Root]:
    """Return the equations for z, and for the MSY rate if all ages from 1 were harvested.

    Each says that the yield is at its peak.
    """
    rate = f"max({life.msyr}, 1e-7)"  # at MSYR = 0, z is its limit
    level = f"({life.msyl})"
    rise, slope = _fecundity_rise(rate, tm - tr)
    rise_1plus, slope_1plus = _fecundity_rise("msyr_1plus", tm - 1)
    return {
        "z": Root(
            equation=f"z*{level}^z/(1 - {level}^z) - {rate}*{slope}/{rise}", between=(1e-3, 200)
        ),
        "msyr_1plus": Root(
            equation=f"z*(A - {rise_1plus}) - msyr_1plus*{slope_1plus}", between=(-1e-6, 0.9)
        ),
    }


def _states(life: AgeStructure, tm: int, tr: int) -> dict[str, State]:
    """Return a state for each sex and age, which starts at the unexploited equilibrium."""
    unexploited_calves = f"({life.size})*(1 - survival)/(2*survival)"
    states = {}
    for sex in SEXES:
        for age in range(tm + 1):
            label = f"{sex.title()}s aged {age}"
            initial = f"{unexploited_calves}*survival^{age}"
            if age == tm:  # the plus group sums a geometric series of ages
                label += "+"
                initial += "/(1 - survival)"
            motion = _survivors(sex, age, tm, tr) if age else "calves"
            states[f"{sex}_{age}"] = State(label=label, initial=initial, next=motion)
    return states
