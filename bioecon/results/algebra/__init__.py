"""Equations for people to read."""
