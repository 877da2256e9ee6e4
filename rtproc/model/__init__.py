"""Data types, settings and the table of fields. Imports nothing else of rtproc."""
