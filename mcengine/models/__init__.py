"""Asset processes and default models, one a file."""
