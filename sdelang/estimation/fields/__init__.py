"""Fitting the modes of a field, by products of matrices."""
