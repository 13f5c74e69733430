"""The control socket's client, and the Python API: `public/` is installed as `packmule`."""
