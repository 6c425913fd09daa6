"""Fitting fields to frames, by the local weak form."""
