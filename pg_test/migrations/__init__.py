"""DDL that steps aside for the traffic behind it."""
