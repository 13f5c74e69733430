"""Setting up the fleet's Wi-Fi link."""
