"""The plans guard."""
