"""Sizes beyond which a study is refused before any work."""

MAX_RUNS = 5_000
MAX_PARAMETERS = 200
MAX_CELLS = 50_000_000
MAX_SAMPLES = 10**12
