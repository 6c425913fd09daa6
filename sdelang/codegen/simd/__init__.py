"""What generated numba code calls: a vector type, its mathematics, and random numbers.

Only a cache miss imports this package, and with it numba.
"""
