"""Trajectories, and the readers that make them."""
