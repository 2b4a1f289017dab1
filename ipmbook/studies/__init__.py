"""The models and experiments of each source paper, built on the public API."""

from ipmbook.studies import flexible

__all__ = ["flexible"]
