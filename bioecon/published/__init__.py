"""This package checks the bundled problems against the values that their papers publish.

It is the only code that names a problem. docs/papers.md says what each paper's checks find.
"""
