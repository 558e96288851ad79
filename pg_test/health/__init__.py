"""Health metrics, and the work that they hold back."""
