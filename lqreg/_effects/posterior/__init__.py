"""The Gaussian posterior of the effects of one factor or several, and leaving a row out.

The residuals from the fixed part are r = Z u + e. A level's effects are u = L v, where v is
standard normal and L L' = Ψ. The errors e are normal, and their precisions are on the diagonal of
W. So r has the covariance V = Z Ψ Z' + W⁻¹. A row of precision 0 says nothing, but is predicted.

- ``normal`` gives the models one interface to the posterior, for one factor or several.
- ``factors`` has the posterior of several factors. That of one is a kernel.
- ``variances`` turns the covariance of v into the variance of a row's z u.
"""
