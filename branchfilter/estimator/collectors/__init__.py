"""Collectors, which only watch a run. See `driver.Collector`."""
