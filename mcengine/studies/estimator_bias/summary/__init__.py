"""From the stored draws to the labelled result."""
