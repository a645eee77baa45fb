"""Checks against published tables."""
