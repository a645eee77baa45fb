"""Add a constraint to the Pyomo model: at most two million pups in the first twenty years."""

import pyomo.environ as pyo

import bioecon

program = bioecon.load("harp-seal").program(horizon=60)
model = program.model
model.cap = pyo.Constraint(expr=sum(model.H[t] for t in range(20)) <= 2e6)
print(program.solve())
