"""Installing a new version that the gateway has sent to a device."""
