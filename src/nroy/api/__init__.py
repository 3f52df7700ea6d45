"""The Python interface: the stages' functions on objects in memory."""
