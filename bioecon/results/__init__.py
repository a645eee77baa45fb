"""The results of the analyses, each with its tables, its sentences and its picture.

Solvers return plain data. For each command, a module here has a subclass of `result.Result`, and a
function that makes one from that data. `wording` and `labels` hold the phrases that they share,
`algebra` writes out equations, and `plots` draws.
"""
