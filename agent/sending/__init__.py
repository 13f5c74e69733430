"""The one way in, from a source of bytes to an item. Each kind of source has a module."""
