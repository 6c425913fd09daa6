"""The `sdelang` command."""
