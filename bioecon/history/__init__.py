"""Estimates of a stock from its catches and surveys."""
