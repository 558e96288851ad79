"""Postgres comes to no harm: transparency, faults, crashes and unusual modes."""
