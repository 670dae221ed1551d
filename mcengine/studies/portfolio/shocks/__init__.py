"""The shocks that take more than one number: sizes that differ by loan, downgrades, and replays of history."""
