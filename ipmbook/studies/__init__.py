"""The models and experiments of each source paper, built on the public API."""
