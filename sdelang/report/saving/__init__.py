"""The file format for models and fits. docs/saving.md describes it."""
