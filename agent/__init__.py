"""The device side of Packmule, and all that the gateway shares with it."""

__version__ = "0.2.0"
