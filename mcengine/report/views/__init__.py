"""The tables of each study kind."""
