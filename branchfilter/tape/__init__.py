"""Model functions as straight lists of operations. Nothing here knows about filtering."""
