"""Words for the names of columns and quantities, for reports and pictures."""

import re

from bioecon.model.model import Model

_WORDS = {
    "npv": "present value",
    "discount": "discount rate",
    "payoff": "payoff a year",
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
_AROUND = {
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
    """The problem's own names stand, unless it has labels for them."""
    for variable in model.equations.variables:
        if variable.name == name.removesuffix("*"):
            return variable.label
    if name in model.parameters.keys() - {"process_sd"}:
        return name
    if name in _WORDS:
        return _WORDS[name].replace("payoff a year", f"payoff {model.time().each}")
    for pattern, form in _AROUND.items():
        if match := re.fullmatch(pattern, name):
            return form.format(in_words(model, match[1]))
    return name.replace("_", " ")


def with_unit(model: Model, name: str, label: str) -> str:
    return f"{label} ({unit})" if (unit := model.equations.unit(name)) else label
