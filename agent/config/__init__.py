"""A node's settings: their keys, their values and their file."""
