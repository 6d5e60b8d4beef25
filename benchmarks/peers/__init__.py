"""One filter for each library. Each `run(name, z, size, seed)` returns means, sds and a score."""
