"""The words that reports and pictures use in place of the names of columns and quantities."""

import re

from bioecon.model.model import Model

_WORDS = {
    "npv": "present value",
    "discount": "discount rate",
    "msy": "maximum sustainable yield (MSY)",
    "bmsy": "stock at MSY",
    "fmsy": "harvest rate at MSY",
    "b_over_bmsy": "last stock / stock at MSY",
    "f_over_fmsy": "last harvest rate / rate at MSY",
    "final": "last stock",
    "final_over_unfished": "last stock / unfished size",
    "nadir": "lowest stock",
    "nadir_year": "year of the lowest stock",
    "lowest": "lowest stock",
    "harvest_cv": "variation in harvest",
    "cuts": "years cut short",
    "healthy": "share of years healthy",
    "cautious": "share of years cautious",
    "critical": "share of years critical",
    "p_collapse": "chance of collapse",
    "p_healthy": "chance of staying healthy",
    "p_recover": "chance of recovery",
    "risk_1": "mean chance of a critical stock",
    "risk_2": "chance of ever being critical",
    "risk_3": "chance of a critical stock in the worst year",
    "green": "share of years meeting both MSY targets",
    "aav": "yearly change in catch",
    "failed_fits": "failed assessments",
    "lower": "lower limit",
    "upper": "upper limit",
    "process_sd": "process error",
    "sigma": "survey error",
    "q": "catchability",
    "sd": "standard deviation",
    "cv": "coefficient of variation",
    "ess": "effective draws",
    "rhat": "R-hat",
    "nll": "negative log likelihood",
    "mohns_rho": "Mohn's rho",
    "msyr_1plus": "rate at MSY, ages 1 and over",
}
# The names that are built from another name, and the words that go around that one's.
_COMPOUNDS = {
    "(.+)_lower": "{}, lower limit",
    "(.+)_upper": "{}, upper limit",
    "(.+)_error": "{}, error",
    "shadow_(.+)": "shadow price of {}",
    "final_(.+)": "last {}",
    "profile_(.+)": "profile {}",
    "sigma_(.+)": "error of {}",
    "q_(.+)": "catchability of {}",
}


def in_words(model: Model, name: str) -> str:
    """Return the words for a column or a quantity, like "present value" for `npv`.

    A variable has its label, even if a star marks it as a steady state's. A parameter keeps its
    name, except for `process_sd`, which the user did not choose.
    """
    for variable in model.equations.variables:
        if variable.name == name.removesuffix("*"):
            return variable.label
    if name in model.parameters and name != "process_sd":
        return name
    if name == "payoff":
        return f"payoff {model.time().each}"
    if name in _WORDS:
        return _WORDS[name]
    for pattern, form in _COMPOUNDS.items():
        if match := re.fullmatch(pattern, name):
            return form.format(in_words(model, match[1]))
    return name.replace("_", " ")


def with_unit(model: Model, name: str, label: str) -> str:
    """Return the `label`, followed in brackets by the unit of `name` if the problem states one."""
    unit = model.equations.unit(name)
    return f"{label} ({unit})" if unit else label
