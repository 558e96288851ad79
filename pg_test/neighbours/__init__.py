"""Other extensions in the same server."""
