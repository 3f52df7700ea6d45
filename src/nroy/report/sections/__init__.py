"""The sections of a wave's report, one to a module."""
