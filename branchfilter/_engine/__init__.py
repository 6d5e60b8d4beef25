"""The parts of `_core.pyx`, and the records that pass in and out of it."""
