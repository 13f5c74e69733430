"""What only a gateway does: the fleet's view, MQTT, edges and the status page."""
