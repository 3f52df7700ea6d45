"""Mathematics on plain arrays. Nothing here reads a file or a configuration."""
