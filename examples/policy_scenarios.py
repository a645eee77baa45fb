"""What three harp seal policies earn and risk, from where the recorded hunt left the herd."""

import bioecon

herd = bioecon.load("harp-seal").after_history()
scenarios = herd.scenarios(
    only=["optimum", "harvests-1976", "pbr"], horizon=30, replicates=2000, seed=1
)
print(scenarios)
scenarios.plot("scenarios.png")
print(herd.quota(0.8, above=1.2e6, horizon=15))
