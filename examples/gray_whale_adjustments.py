"""The smallest adjustment that lets the gray whale model grow by 2% a year over 1968-88.

Butterworth, Korrûbel & Punt tried a few round values; this solves for the threshold.
"""

from scipy.optimize import brentq

import bioecon

whale = bioecon.load("gray-whale")


def shortfall(size: float, adjustment: str) -> float:
    # Above an MSYR of 6% a run can have several solutions.
    runs = whale.with_parameters(**{adjustment: size}).reconstruct(
        vary={"msyr": [0.04, 0.05, 0.06]}
    )
    return 2 - runs.table["slope"].max()


for adjustment in ("mu_k", "mu_c", "mu_a"):
    smallest = brentq(shortfall, 1, 4, args=(adjustment,), xtol=1e-3)
    print(f"{adjustment} must be at least {smallest:.2f}, with an MSYR of 4% to 6%")
