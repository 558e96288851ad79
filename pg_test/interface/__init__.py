"""The views and functions."""
