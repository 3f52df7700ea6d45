"""What a wave's summary says: checks, warnings and advice."""
