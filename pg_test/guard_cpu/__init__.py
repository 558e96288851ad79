"""The `cpu` guard, and the budget key `priority`."""
