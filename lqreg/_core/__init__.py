"""Compiled kernels.

They are stateless, release the GIL, and cut their work into tasks that depend on the data alone.
Partial sums are added in task order, so the number of threads never changes a result.
"""
