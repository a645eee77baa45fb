"""One tolerance for each meaning. All but the relative ones are in scaled units, of order 1.

A constant that only steers one method, like a step length, stands beside that method.
"""

# Relative: a step this short no longer moves an iteration.
STALLED = 1e-13
# Relative: a remainder this small, beside the numbers that it came from, is rounding error.
ROUNDING = 1e-12
# Newton's method stops here, which is as far as sums of many rounded terms allow.
EXACT = 1e-11
# In years: times this close are the same, though rounding has set them apart.
MOMENT = 1e-10
# A stock, slack, multiplier or eigenvalue that Newton's method found is zero below this.
ZERO = 1e-9
# Ipopt stays inside its bounds, so it leaves this much of a stock or of a constraint's breach.
TRACE = 1e-7
# A path whose optimality conditions are off by more is an error. Within it, two solutions are the
# same, a bound is touched, and neither of two paths earns more.
RESIDUAL = 1e-6
# Relative: an eigenvalue this near the edge of stability, as under a constant catch at MSY.
NEUTRAL = 1e-6
# Relative to its largest size: a stock below this is extinct in practice.
EXTINCT = 1e-4
# Ipopt's tolerances are absolute, so it follows a stock below this only in smaller units.
FADED = 1e-3
# A path this near to a steady state has settled there; one that moves by less does not cycle.
SETTLED = 5e-3
