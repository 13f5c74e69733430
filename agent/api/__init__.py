"""The Python API. What `public/` lists is installed as the package `packmule`."""
