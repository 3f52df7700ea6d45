"""The `nroy` command."""
