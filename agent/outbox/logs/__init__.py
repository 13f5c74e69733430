"""Following logs: each line goes once and in order, whatever becomes of its file."""
