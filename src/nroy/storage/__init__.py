"""The files nroy writes, and reading them back."""
