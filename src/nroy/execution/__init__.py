"""Threads, processes, Dask and progress."""
