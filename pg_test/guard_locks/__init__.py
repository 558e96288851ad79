"""The `locks` guard and `max_blocking`."""
