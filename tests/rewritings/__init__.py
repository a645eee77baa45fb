"""One problem has one answer, however it is written.

A seed picks a problem (`sources`, `synthetic`), which is rewritten in about ten ways (`rewrite`).
Each is solved through the public API (`answers`) and set beside the original (`comparison`).
`trials` joins these steps. `benchmarks/rewritings.py` runs many seeds, and the tests a few.
"""
