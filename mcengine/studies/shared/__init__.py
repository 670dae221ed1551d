"""What the kinds of study share."""
