"""Discovery and TLS links."""
