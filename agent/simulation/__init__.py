"""Traces, replay, the oracle and the paper's experiments. No sockets."""
