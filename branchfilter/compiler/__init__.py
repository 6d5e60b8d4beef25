"""Turn a model into the tapes that the engines run."""
