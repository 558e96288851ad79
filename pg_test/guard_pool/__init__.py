"""The `pool` guard, as an application with one pool of connections meets it."""
