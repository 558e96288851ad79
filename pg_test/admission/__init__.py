"""Whether a statement runs, waits or is refused."""
