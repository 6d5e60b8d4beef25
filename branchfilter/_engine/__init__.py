"""The machinery under `_core.pyx`, and the records that pass in and out of it."""
