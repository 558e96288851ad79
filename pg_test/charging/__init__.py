"""What a statement is estimated at, and what it is charged."""
