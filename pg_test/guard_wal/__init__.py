"""The `wal` guard."""
