"""Where a store's bytes live, and how one run at a time claims them."""
