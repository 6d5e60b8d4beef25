"""Trace and check the user's functions and distributions."""
