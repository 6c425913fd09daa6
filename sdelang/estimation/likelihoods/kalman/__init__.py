"""The Gaussian filter's likelihood, for hidden states and for long steps."""
