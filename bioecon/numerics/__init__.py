"""Numerical methods that know nothing of models, and the tolerances that they share."""
