"""Reading frames of fields."""
