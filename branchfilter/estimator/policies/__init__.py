"""Policies, which may replace a row or go back. See `driver.Policy`."""
