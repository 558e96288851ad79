"""The `connections` guard, and `max_connections`."""
