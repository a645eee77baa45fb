"""The check between every solver and every result, made in the problem file's own expressions.

It knows nothing of how an answer was found: not the Pyomo program, its added variables, or any
scale. Each check raises `Rejected`, which says what is wrong and where.
"""
