"""Moved to parallel.py."""

from nroy.execution.parallel import use_one_thread_for_libraries

__all__ = ["use_one_thread_for_libraries"]
