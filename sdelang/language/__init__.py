"""What users declare: models, unknowns and function spaces."""
