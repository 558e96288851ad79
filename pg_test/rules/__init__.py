"""Which budgets a statement gets: tags and rules."""
