"""Users' files: censuses, and databases of matrices."""
