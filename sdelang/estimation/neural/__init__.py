"""Training networks. Only this package, of all the estimators, imports torch."""
