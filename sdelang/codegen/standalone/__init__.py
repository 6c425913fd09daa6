"""Kernels as modules that run without sdelang or sympy. One dialect for each backend."""
