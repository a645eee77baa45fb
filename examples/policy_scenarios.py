"""What each harp seal policy earns and risks, from where the recorded hunt left the herd."""

import bioecon

herd = bioecon.load("harp-seal").after_history()
scenarios = herd.scenarios(horizon=50, replicates=2000, seed=1)
print(scenarios)
scenarios.plot("scenarios.png")
print(herd.quota(0.8, above=1.2e6, horizon=15))
