"""Study kinds: each has a scenario schema, stages of blocks and a summary."""
