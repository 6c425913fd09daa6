"""The likelihoods: each folder is one way to integrate out what the data do not show."""
