"""The search of an `Elementary` space for a formula, which an ordinary fit then takes over."""
