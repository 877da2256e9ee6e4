"""One module a receiver or format. Imports only `rtproc.model`."""
