"""The state folder: SQLite index and payload files."""
