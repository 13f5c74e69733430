"""The process around the engine: settings, clock, threads, control socket and HTTP."""
