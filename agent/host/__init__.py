"""The computer that a node runs on: its clocks, its workers and its other programs."""
