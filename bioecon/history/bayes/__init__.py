"""State-space assessment: process and observation error, sampled by NUTS."""
