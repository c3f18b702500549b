"""Live operation: a server that owns one device, its client, and the recorder."""
