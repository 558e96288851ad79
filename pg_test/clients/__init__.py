"""Clients that are programs of their own."""
