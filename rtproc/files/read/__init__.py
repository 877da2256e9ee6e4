"""Reading moment files: our own exactly, and other processors' as far as they say."""

from rtproc.files.read.volumes import read_volumes

__all__ = ["read_volumes"]
