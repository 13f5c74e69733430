"""A whole node without sockets, threads or settings files: bytes in, bytes out."""
