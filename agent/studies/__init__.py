"""Comparing policies, the paper's experiments, and their reports and plots."""
