"""Compiled kernels.

They are stateless, release the GIL, and cut their work into tasks that depend on the data alone.
Partial sums are added in task order, so the number of threads never changes a result. Small
jobs stay on one thread: on a busy machine, waiting for a second one costs more than it saves.
`schedule` makes the cuts, and `threads` says how many threads may be started. Index arguments may
have any integer type (`indices`), and several results come back as one of the `records`.

Three words recur. A *task* is what one thread does at a time. A *tile* is a run of rows or nodes
that is short enough to stay in the cache. A *lane* is one of several groups that go side by side
through the same vector instructions.
"""
