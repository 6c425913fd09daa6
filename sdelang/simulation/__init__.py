"""Running and evaluating models that have no unknowns left."""
