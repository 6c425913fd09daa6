"""The models that `learn` writes, and the choice between them."""
