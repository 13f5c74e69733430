"""Setting up the fleet's Wi-Fi link."""

NETWORK = "packmule"  # the name of the network, and of its profile
CHANNEL, CHANNEL_MHZ = 6, 2437
