"""Finds a model's optimal path over a finite horizon. Start reading at `planner`, then `solver`."""
