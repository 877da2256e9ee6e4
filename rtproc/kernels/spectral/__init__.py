"""The clutter filter and the likelihood fit, with a gate in each lane of a vector.

`rtproc.moments.reference` has the same mathematics in dense numpy, with the equations. These
modules are also translated to CUDA, where a thread has one lane. So they keep to the Python that
`gpu.translate` knows, and only `projection` and `queues` let one lane meet another.
"""
