"""Steady states of the optimality conditions, and whether staying at one is best."""
