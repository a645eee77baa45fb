"""This package writes a model's equations and first-order conditions for people to read.

Read it in this order:

- `indices` holds equations by index, so that one line serves every member of a family.
- `written` reads the problem file into such equations.
- `lagrangian` differentiates them.
- `notation` remembers the user's names, brackets and order of terms.
- `shorten` rewrites the closed forms of the steady states.
- `typeset` prints the result as plain text and as LaTeX.
"""
