"""Estimates from running sums, inside a sampler's loop."""
