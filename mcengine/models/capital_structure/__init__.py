"""Models in which the terms of the debt, or what is known of them, set the default boundary."""
