"""The best controls as a function of the state, from Bellman's equation. Start at `solver`."""
