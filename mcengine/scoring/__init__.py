"""How well PDs foretold real defaults."""
