"""Where a model's equations lead: simulation, scales, equilibria and sustainable yield."""
