"""The checks of `packmule doctor`."""
