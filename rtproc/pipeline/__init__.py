"""Wires the stages together from the settings. No sockets."""
