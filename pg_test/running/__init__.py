"""What happens to a statement while it runs."""
