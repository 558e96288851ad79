"""Limits on memory and temporary files, of budgets and of guards."""
