"""The best controls as a function of the state, from Bellman's equation. Start at `solver`.

Throughout the package, `x` holds states as [dimension, point]. `shares` [control, point] holds a
choice, with each control as a share of its allowed range (see `choices`). A `year` is one period
between decisions, counted from 0; with seasons or in continuous time it can be shorter than a year.
"""
