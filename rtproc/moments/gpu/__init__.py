"""The CuPy back end. Only `rtproc.moments.device` imports it, and only if there is a driver."""
