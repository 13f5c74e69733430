"""A gateway's use of an MQTT broker: events, and the sessions between edges and the collector."""
