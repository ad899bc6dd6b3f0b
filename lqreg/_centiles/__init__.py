"""Each row's whole distribution, from fits at many quantiles; see docs/methods/centiles.md.

- ``interpolation`` joins a row's fitted quantiles, and continues them into the tails.
- ``response_scale`` undoes what a formula's left-hand side does to the response.
- ``rows`` gets the quantiles from the fits, and answers in the user's units.
"""
