"""Where the equations lead: simulation, equilibria and sustainable yield."""
