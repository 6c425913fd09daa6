"""The file format for models and fits. docs/analysis.md describes it."""
