"""Laying out tables and numbers for a terminal, and writing files safely."""
