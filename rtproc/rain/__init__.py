"""The rain model and rain rate."""
