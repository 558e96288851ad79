"""Installing, updating and monitoring."""
