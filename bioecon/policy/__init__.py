"""Harvest rules and management procedures, and what they earn and risk when they are simulated."""
