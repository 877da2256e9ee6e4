"""Processing an archive on many workers, a volume at a time."""
