"""The fleet, its identities, sealing and signatures."""
