"""Mending a store whose index is damaged, or has fallen behind its payload files."""
