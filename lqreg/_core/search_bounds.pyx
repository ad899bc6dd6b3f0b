"""What keeps the search of a mixed model's likelihood where that can be trusted.

A point is (β, θ, log σ). A fixed grid's search asks at each of its thousands of quick steps.
"""

from libc.math cimport exp, fabs

cdef extern from *:
    # Of the effects' size: below it, rounding swamps the derivatives.
    const double VANISHING_SCALE "1e-7"
    # Of the scale: the likelihood is then that without effects, to 1e-5 a row.
    const double VANISHING_EFFECTS "3e-3"
    const double PERFECT_FIT "1e-14"  # a scale that is rounding error in a standardised response
    const double LEAST_STEP "1e-6"  # a step counts as no shorter, so that its multiple is finite

SHORTEST_STEP = LEAST_STEP


cdef class SearchBounds:
    """``without_effects`` is the maximum at Ψ = 0, or infinity."""

    cdef Py_ssize_t n_coefs
    cdef double without_effects

    def __init__(self, Py_ssize_t n_coefs, double without_effects):
        self.n_coefs = n_coefs
        self.without_effects = without_effects

    cdef double _largest_theta(self, const double[:] point) noexcept:
        cdef Py_ssize_t k
        cdef double largest = 0
        for k in range(self.n_coefs, point.shape[0] - 1):
            largest = max(largest, fabs(point[k]))
        return largest

    def longest(self, const double[:] x, const double[:] step):
        """No step changes log σ by more than 1, or θ by more than the size of θ and σ together."""
        cdef double size = self._largest_theta(x) + exp(x[x.shape[0] - 1])
        cdef double in_theta = self._largest_theta(step) / size
        cdef double in_log_scale = fabs(step[step.shape[0] - 1])
        return 1 / max(in_log_scale, in_theta, LEAST_STEP)

    def abandon(self, const double[:] x, double value):
        """Whether the effects or the scale have all but vanished."""
        cdef double effects_size = self._largest_theta(x)
        cdef double scale = exp(x[x.shape[0] - 1])
        # At Ψ = 0 the likelihood has kinks in β and θ, so a search nears it but never converges.
        cdef bint effects_vanish = (
            effects_size < VANISHING_EFFECTS * scale and value <= self.without_effects
        )
        cdef bint scale_vanishes = scale < max(VANISHING_SCALE * effects_size, PERFECT_FIT)
        return effects_vanish or scale_vanishes
