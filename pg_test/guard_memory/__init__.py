"""The `memory` guard and `max_memory`."""
