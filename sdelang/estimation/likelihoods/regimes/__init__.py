"""The likelihood of a model with regimes, by the forward recursion."""
