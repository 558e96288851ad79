"""The server's own record: history(), incidents and changes."""
