"""The product's version, which files and messages record."""

VERSION = "0.1.0"
