"""Jumps, by the likelihood of a Poisson mixture."""
