"""From sympy expressions to running code: the kernel record, its printers and the cache."""
