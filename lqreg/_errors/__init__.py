"""The law of the errors: its scale, its mixture, and the deconvolution that learns them.

The symbols are those of docs/methods/deconvolution.md.

- Step 1 is ``normal_model``, with the scale s(x) from ``scale`` and the screen of ``wild_rows``.
  ``growth`` repeats it with effects that grow with s(x).
- Step 2 is ``mixture_fit``, which fits the components of ``mixture``, on large data to ``cells``.
- Step 3 is ``quantile``. Both take wild rows by way of ``clipping``.

``preparation`` makes their design, and ``deconvolution`` joins them. A model keeps the ``law``,
from which ``effects``, ``offsets`` and ``fitted`` make its predictions. ``censored`` has the
steps for a response with limits.
"""
