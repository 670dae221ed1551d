"""What deserves a warning in fits that have values, worked out from arrays so that every caller says the same."""
