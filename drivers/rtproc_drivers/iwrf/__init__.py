"""NCAR's IWRF time series: files, the TCP stream, and a writer."""

from rtproc_drivers.iwrf.driver import IwrfDriver
from rtproc_drivers.iwrf.writer import IwrfWriter

__all__ = ["IwrfDriver", "IwrfWriter"]
