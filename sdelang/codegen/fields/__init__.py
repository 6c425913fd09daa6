"""A field's equation as numbers: matrices for its linear part, and a grid for the rest."""
