"""What each kind of study found, in a few plain sentences."""
