"""The economic optimum: its conditions, steady states and paths."""
