"""Allen & Keay's and Higdon & Ferguson's methods, applied to the Bering Sea kills.

Their own catch series are not public, so these are not their results.
"""

import bioecon

history = bioecon.load("bering-bowhead").simulate().table
kills = history[["year", "C"]].dropna()  # struck-and-lost whales are already included

spitsbergen = bioecon.load("eastern-arctic-bowhead").with_catches(kills).with_parameters(loss=1)
changes = {"target": [100, 5000], "b": [0.06, 0.1], "tau": [5, 25], "alpha": [2, 2.8]}
print(spitsbergen.sensitivity((1915, 1000), vary=changes))

whales = bioecon.load("pella-tomlinson").with_catches(kills)
ranges = {"K": "uniform(10000, 20000)", "r": "uniform(0.03, 0.05)"}
result = whales.montecarlo(ranges, require="nadir <= 3000")
print(result)
result.plot("bowhead.png")
