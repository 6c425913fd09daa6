"""The likelihood by a particle filter, for whatever a Gaussian filter cannot serve."""
