"""Optimal harp seal harvests across discount rates."""

import bioecon

seal = bioecon.load("harp-seal")
print(seal.steady_state(discount="0:0.1:0.02"))

# With dearer pelts the herd is scarce at every rate, and the rate shapes the whole path.
paths = seal.with_parameters(a=22.75, c=28.25).optimize([0.02, 0.06, 0.1], horizon=150)
print(paths)
paths.plot("discount-rates.png")
