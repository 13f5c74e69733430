"""Contact statistics and delivery probability. Pure: the time is always an argument."""
