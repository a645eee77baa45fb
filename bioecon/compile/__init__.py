"""Expressions as a tape of operations, its derivatives, and the back ends that run it."""
