"""Running a node as a service, under systemd or launchd."""
