"""An optimal hunt on the age-structured stock. The payoff is purely illustrative."""

import bioecon

whale = bioecon.load("gray-whale").with_parameters(mu_c=2.5, mu_a=2.5)
fitted = whale.with_parameters(**whale.fit().estimates).after_history()

# A diminishing return from each sex, and a value for the living stock.
payoff = "log(catch_female) + log(catch_male) + 4*log(N)"
print(fitted.with_payoff(payoff).optimize(0.03, horizon=60))
