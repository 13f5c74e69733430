"""Messages and the session state machine. No I/O."""
