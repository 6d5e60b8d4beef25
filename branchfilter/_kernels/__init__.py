"""Leaf vector routines in C, and the runner that strings them along a tape."""
