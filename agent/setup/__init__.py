"""Fitting a node into its host: the service manager, and a check of what it needs."""
