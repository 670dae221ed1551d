"""Compiled building blocks: compile options, random streams and vector maths."""
