"""From pieces to users' files: admitting, assembling and delivering, at a gateway or a device."""
