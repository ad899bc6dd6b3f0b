"""The three steps for a response of which, in some rows, only a limit is known.

The symbols are those of docs/methods/censoring.md, and ``design`` says which rows are censored.

- Step 1 is ``normal_model``, in which each censored row is one of the ``sites``.
- Step 2 is ``mixture_fit``.

``deconvolution`` joins them, and hands the rows' laws to the usual step 3.
"""
