"""Replaying a trace, and the oracle. No sockets."""
