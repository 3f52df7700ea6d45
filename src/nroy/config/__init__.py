"""The configuration: its schema, loading and overrides."""
