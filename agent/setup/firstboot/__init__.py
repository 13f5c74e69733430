"""Enrolling a device from the files on its card's boot partition."""
