"""The running node: engine, configuration and control socket."""
