"""Pages, figures and the verdict in words."""
