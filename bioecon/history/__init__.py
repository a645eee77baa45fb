"""Estimates of a stock's past, and of its parameters, from its catches and surveys.

`reconstruct` and `sensitivity` solve for the parameter that gives the stock a known size. `fit`
maximises the surveys' likelihood, and `montecarlo` weights drawn parameters by it. `bayes` and
`refit` also allow for process error. `classical` has the estimates that need no model.
"""
