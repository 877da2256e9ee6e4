"""Measurements of speed and accuracy: the source of every figure in the docs."""
