"""The `disk` guard and `max_temp`."""
