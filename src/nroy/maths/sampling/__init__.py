"""Points of NROY space: its volume, designs in it, and the posterior."""
