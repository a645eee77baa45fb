"""Results, and the ways they are shown and stored."""
