"""Harvest rules, and what they earn and risk."""
