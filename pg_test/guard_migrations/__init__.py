"""The `migrations` guard."""
