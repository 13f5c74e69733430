"""Thin commands. Each imports what it needs when it runs, so that clients start quickly."""
