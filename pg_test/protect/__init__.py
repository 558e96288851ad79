"""`traffic_control.protect`, `max_blocking` and `max_connections`."""
