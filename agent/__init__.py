"""The device side of Packmule, and all that the gateway shares with it."""
