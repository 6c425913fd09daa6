"""Euler maximum likelihood, and its two least-squares relatives."""
