"""The antenna: its patterns, and the errors that they cause."""
