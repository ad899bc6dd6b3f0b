# A Gaussian times one row's asymmetric Laplace factor: the step that EP repeats.
#
# The Gaussian is the row's cavity N(e; d, v), and the factor is exp(-rate * rho(e)). In units of
# the standard deviation, each side of zero is a normal tail that starts x away from its own centre.
# At most one side holds its centre (x < 0); it is then all but a tail.

from libc.math cimport fabs, sqrt

from lqreg._core.vector cimport Tail, normal_tail, vexp

cdef enum:
    RUN = 32

cdef struct Cavities:
    double d[RUN]
    double v[RUN]
    double inverse_sd[RUN]
    double kink[RUN]  # the rate, in units of the standard deviation
    double x_above[RUN]
    double x_below[RUN]
    double density[RUN]  # at the start of the major side, which has the smaller x
    double major[3][RUN]  # the moments of its tail
    double minor[3][RUN]

cdef struct Tilted:
    double slope  # of the log normaliser, in the Gaussian's mean
    double shrink  # tilted variance / Gaussian variance
    double curvature  # minus the second derivative
    double loss  # mean of the factor's exponent
    double exponent  # the normaliser is exp(exponent) * mass
    double mass


cdef inline double cavity_variance(double variance, double precision, double rate) noexcept nogil:
    """With the site divided out. The floor keeps a row that no effect moves away from 0 / 0."""
    return max(variance / max(1 - precision * variance, 1e-15), 1e-20 / (rate * rate))


cdef inline void _set_tail(double (*moments)[RUN], Py_ssize_t i, double x) noexcept nogil:
    cdef Tail tail = normal_tail(x)
    moments[0][i], moments[1][i], moments[2][i] = tail.m0, tail.m1, tail.m2


cdef inline void find_cavities(
    Cavities* c, const double* e, const double* variance, const double* rate,
    const double* precision, const double* shift, double tau, Py_ssize_t n,
) noexcept nogil:
    """For up to RUN rows, whose posteriors have the means ``e``.

    Each step of a row waits on the one before, so short loops let the processor overlap the rows.
    """
    cdef Py_ssize_t i
    cdef double sd, t, x
    for i in range(n):
        c.v[i] = cavity_variance(variance[i], precision[i], rate[i])
        c.d[i] = e[i] + c.v[i] * (shift[i] + precision[i] * e[i])
    for i in range(n):
        sd = sqrt(c.v[i])
        c.inverse_sd[i], c.kink[i] = 1 / sd, rate[i] * sd
        t = c.d[i] * c.inverse_sd[i]
        c.x_above[i], c.x_below[i] = tau * c.kink[i] - t, t + (1 - tau) * c.kink[i]
    for i in range(n):
        x = min(c.x_above[i], c.x_below[i])
        c.density[i] = 0.3989422804014327 * vexp(-0.5 * x * x)
    for i in range(n):
        _set_tail(c.major, i, fabs(min(c.x_above[i], c.x_below[i])))
    for i in range(n):
        _set_tail(c.minor, i, max(c.x_above[i], c.x_below[i]))


cdef inline Tilted tilt(const Cavities* c, Py_ssize_t i, double rate, double tau) noexcept nogil:
    """The moments of cavity i times its factor."""
    cdef Tilted out
    cdef Tail major = Tail(c.major[0][i], c.major[1][i], c.major[2][i])
    cdef Tail minor = Tail(c.minor[0][i], c.minor[1][i], c.minor[2][i])
    cdef double inverse_sd = c.inverse_sd[i], t = c.d[i] * inverse_sd, kink = c.kink[i]
    cdef double x = min(c.x_above[i], c.x_below[i]), density = c.density[i]
    cdef bint above = c.x_above[i] < c.x_below[i], holds_centre = x < 0
    cdef double unit = density if holds_centre else 1
    cdef double major_mass = 1 - density * major.m0 if holds_centre else major.m0
    cdef double major_mean = density * major.m1 - x if holds_centre else major.m1
    cdef double major_rate = tau if above else 1 - tau
    out.mass = major_mass + unit * minor.m0
    cdef double inverse_mass = 1 / out.mass, minor_share = unit * minor.m0 * inverse_mass
    cdef double mean = (major.m1 - minor.m1) * inverse_mass
    # Two forms of the variance: each cancels where the other is used.
    cdef double change = kink * (kink * minor_share * (1 - minor_share) - unit * inverse_mass)
    cdef double about_zero = (major.m2 + minor.m2) * inverse_mass - mean * mean
    out.shrink = 1 + change if holds_centre else about_zero
    out.curvature = -(change if holds_centre else about_zero - 1) * inverse_sd * inverse_sd
    out.slope = rate * (tau - (minor_share if above else 1 - minor_share))
    out.loss = kink * inverse_mass * (major_rate * major_mean + (1 - major_rate) * unit * minor.m1)
    out.exponent = (
        major_rate * kink * (x - 0.5 * major_rate * kink) if holds_centre
        else -0.5 * t * t - 0.9189385332046727
    )
    return out
