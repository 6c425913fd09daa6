"""The mathematics, in sympy: time steps, loss terms and basis expansions."""
