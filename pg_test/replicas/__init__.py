"""One policy on every replica."""
