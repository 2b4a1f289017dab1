"""Files: the data cache, readers for the real data, and their synthetic stand-ins."""
