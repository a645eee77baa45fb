"""The standard scenarios, which are run when a problem names none.

`RULES` are always tried. `Trial` adds the `CONSTANT` catches where the stock is uncertain or
surveyed, and the `INDEXED` and `REFITTED` procedures where there are surveys.
"""

from bioecon.model.model import Model
from bioecon.model.schema import Refit, Scenario
from bioecon.policy.plans import LASTING_YEARS

RULES = {
    "optimum": Scenario(optimal=True, label="the plan of greatest present value"),
    "lasting optimum": Scenario(
        optimal=True, beyond=LASTING_YEARS, label="the best plan when later years count too"
    ),
    "msy": Scenario(rule="msy", label="the harvest rate that gives MSY"),
    "pbr": Scenario(rule="pbr(rmax=growth)", label="potential biological removal"),
    "70% rule": Scenario(
        rule="escapement(0.7*unfished)", label="taking all above 70% of the unfished size"
    ),
    "40-10": Scenario(
        rule="forty_ten", label="the MSY rate, cut back below 40% of the unfished size"
    ),
    "moratorium": Scenario(rule="moratorium", label="doing nothing"),
}
# As procedures, these know MSY as it was fitted, whatever has been set since.
CONSTANT = {
    "last catch": Scenario(rule="quota(last_quota)", label="the last catch, every year"),
    "3/4 msy": Scenario(
        rule="quota(0.75*msy)", every="1", label="three quarters of MSY, every year"
    ),
    "half msy": Scenario(rule="quota(msy/2)", every="1", label="half of MSY, every year"),
}
# Procedures go year by year, so a model with a longer step has these as plain rules.
CONSTANT_AS_RULES = {
    name: scenario.model_copy(update={"every": None}) for name, scenario in CONSTANT.items()
}
INDEXED = {
    "2-over-3": Scenario(
        rule="two_over_three", label="every two years, following the trend in the index"
    ),
    "index target": Scenario(
        rule="index_target", label="each year, by the index against its past level"
    ),
}
REFITTED = {
    "refit 40-10": Scenario(
        assessment=Refit(),
        rule="forty_ten",
        every="3",
        change=("-0.25", "0.25"),
        label="an assessment every three years, then the 40-10 rule, moving by at most 25%",
    ),
    "refit ices": Scenario(
        assessment=Refit(),
        rule="ices",
        fractile="0.35",
        every="3",
        label="an assessment every three years, then the 35th percentile of ICES's MSY catch",
    ),
    "refit optimum": Scenario(
        assessment=Refit(),
        optimal=True,
        every="3",
        label="an assessment every three years, then the best catch for its estimates",
    ),
}
STANDARD = RULES | CONSTANT | INDEXED | REFITTED
WITHOUT_A_HARVEST = ("optimum", "lasting optimum", "moratorium")  # these need no MSY or stock size
QUICK_REFIT = 400  # states times steps of data: a larger model is refitted only when that is asked


def supported(model: Model) -> dict[str, Scenario]:
    """Return the standard scenarios that suit a model, by whether it has a payoff and a harvest."""
    has_payoff = model.equations.payoff is not None
    scenarios = STANDARD | CONSTANT_AS_RULES if model.time().length > 1 else STANDARD
    return {
        name: scenario
        for name, scenario in scenarios.items()
        if (has_payoff or not scenario.optimal) and (model.is_harvest or name in WITHOUT_A_HARVEST)
    }
