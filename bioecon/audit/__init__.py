"""The check between every solver and every result, made in the problem file's own expressions.

It knows nothing of how an answer was found: not the Pyomo program, its added variables, or any
scale. A check that fails says what is wrong and where, usually by raising `Rejected`.
"""
