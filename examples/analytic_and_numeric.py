"""SymPy's optimum beside Ipopt's, on a model where they agree and on one where they must not."""

import bioecon

resource = bioecon.load("miranda-fackler")
print(resource.derive().closed_forms[0]["s"])
print(resource.compare())

# The textbook fishery's stationary point is no optimum: pulse fishing earns more.
print(bioecon.load("gordon-schaefer-textbook").compare())
