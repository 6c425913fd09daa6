"""Estimates that allow for coarse sampling and for measurement noise."""
