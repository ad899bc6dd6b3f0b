# A Gaussian times one row's asymmetric Laplace factor: the step that EP repeats.
# The formulas are in docs/methods/expectation-propagation.md, "Tilted moments and the update".
#
# The Gaussian is the row's cavity N(e; d, v), and the factor is exp(-λ ρ(e)), for the rate λ. Let
# t = d / √v and κ = λ √v (`kink`). At the distance u = |e| / √v from zero, their product is
#
#     φ(t) exp(-x u - u² / 2),   with x = τ κ - t above zero, and x = (1 - τ) κ + t below,
#
# where φ is the standard normal density. So each side has the moments φ(t) M_k(x), for the tail
# integrals M_k of `normal_tail`. The side with the smaller x is the *major* one, and the other the
# *minor* one. Only the major side can have x < 0. It then *holds its centre*: it is a whole normal
# curve less a tail, and masses are counted in units of φ(t) / φ(x), so that none overflows.

from libc.math cimport fabs, sqrt

from lqreg._core.vector cimport LOG_NORMAL_PEAK, NORMAL_PEAK, Tail, normal_tail, vexp

cdef extern from *:
    const double LEAST_SHARE "1e-15"  # a floor on a ratio of precisions, which rounding can cross
    const double LEAST_SQUARED_KINK "1e-20"  # keeps a row that no effect moves away from 0 / 0

cdef enum:
    RUN = 32  # rows at a time

cdef struct Cavities:
    double d[RUN]
    double v[RUN]
    double inverse_sd[RUN]  # 1 / √v
    double kink[RUN]  # κ
    double x_above[RUN]
    double x_below[RUN]
    double density[RUN]  # φ(x) of the major side
    double major[3][RUN]  # M_k(|x|) of the major side
    double minor[3][RUN]  # M_k(x) of the minor side

cdef struct Tilted:
    double slope  # g = -d log T / dd
    double curvature  # c = -d² log T / dd²
    double shrink  # 1 - v c, the tilted variance over the cavity's
    double loss  # the tilted mean of λ ρ(e)
    double exponent  # T = exp(exponent) * mass
    double mass

cdef struct Site:
    double precision  # p
    double shift  # h


cdef inline double cavity_share(double variance, double precision) noexcept nogil:
    """1 - p s², the part of a row's posterior precision that is not from its own site."""
    return max(1 - precision * variance, LEAST_SHARE)


cdef inline double cavity_variance(double variance, double precision, double rate) noexcept nogil:
    """v = s² / (1 - p s²), for the posterior ``variance`` s²."""
    cdef double v = variance / cavity_share(variance, precision)
    return max(v, LEAST_SQUARED_KINK / (rate * rate))


cdef inline double site_slope(double e, double precision, double shift) noexcept nogil:
    """h + p ē, for the posterior mean ē of the residual. At the fixed point it equals g."""
    return shift + precision * e


cdef inline void _set_tail(double (*moments)[RUN], Py_ssize_t i, double x) noexcept nogil:
    cdef Tail tail = normal_tail(x)
    moments[0][i] = tail.m0
    moments[1][i] = tail.m1
    moments[2][i] = tail.m2


cdef inline void find_cavities(
    Cavities* c, const double* e, const double* variance, const double* rate,
    const double* precision, const double* shift, double tau, Py_ssize_t n,
) noexcept nogil:
    """For up to RUN rows, whose residuals have the posterior means ``e``.

    Each step of a row waits on the one before, so short loops let the processor overlap the rows.
    """
    cdef Py_ssize_t i
    cdef double sd, t, x
    for i in range(n):
        c.v[i] = cavity_variance(variance[i], precision[i], rate[i])
        c.d[i] = e[i] + c.v[i] * site_slope(e[i], precision[i], shift[i])
    for i in range(n):
        sd = sqrt(c.v[i])
        c.inverse_sd[i] = 1 / sd
        c.kink[i] = rate[i] * sd
        t = c.d[i] * c.inverse_sd[i]
        c.x_above[i] = tau * c.kink[i] - t
        c.x_below[i] = t + (1 - tau) * c.kink[i]
    for i in range(n):
        x = min(c.x_above[i], c.x_below[i])
        c.density[i] = NORMAL_PEAK * vexp(-0.5 * x * x)
    for i in range(n):
        _set_tail(c.major, i, fabs(min(c.x_above[i], c.x_below[i])))
    for i in range(n):
        _set_tail(c.minor, i, max(c.x_above[i], c.x_below[i]))


cdef inline Tilted tilt(const Cavities* c, Py_ssize_t i, double rate, double tau) noexcept nogil:
    """The moments of cavity i times its factor.

    Each choice is an expression, since a loop over rows that branches would not vectorise.
    """
    cdef Tilted out
    cdef Tail major = Tail(c.major[0][i], c.major[1][i], c.major[2][i])
    cdef Tail minor = Tail(c.minor[0][i], c.minor[1][i], c.minor[2][i])
    cdef double inverse_sd = c.inverse_sd[i]
    cdef double t = c.d[i] * inverse_sd
    cdef double kink = c.kink[i]
    cdef double x = min(c.x_above[i], c.x_below[i])
    cdef double density = c.density[i]
    cdef bint major_is_above = c.x_above[i] < c.x_below[i]
    cdef bint holds_centre = x < 0

    # The integrals of 1 and of u over the major side. For x < 0, they are
    # φ(x) M_0(x) = 1 - φ(x) M_0(|x|) and φ(x) M_1(x) = φ(x) M_1(|x|) - x.
    cdef double at_zero = density if holds_centre else 1  # φ(t), in the units of the masses
    cdef double major_mass = 1 - density * major.m0 if holds_centre else major.m0
    cdef double major_moment = density * major.m1 - x if holds_centre else major.m1
    cdef double major_slope = tau if major_is_above else 1 - tau  # of ρ in |e|

    out.mass = major_mass + at_zero * minor.m0
    cdef double inverse_mass = 1 / out.mass
    cdef double minor_share = at_zero * minor.m0 * inverse_mass

    # There are two forms of the variance, and each cancels where the other is used. With the
    # centre, -v c = κ² π (1 - π) - κ φ(t) / T. Without it, 1 - v c is the variance of ±u.
    cdef double mean = (major.m1 - minor.m1) * inverse_mass
    cdef double between_sides = kink * minor_share * (1 - minor_share)
    cdef double minus_vc = kink * (between_sides - at_zero * inverse_mass)
    cdef double variance_of_tails = (major.m2 + minor.m2) * inverse_mass - mean * mean
    out.shrink = 1 + minus_vc if holds_centre else variance_of_tails
    minus_vc = minus_vc if holds_centre else variance_of_tails - 1
    out.curvature = -minus_vc * inverse_sd * inverse_sd

    # g = λ (τ - π), where π is the tilted probability that e < 0.
    cdef double share_below = minor_share if major_is_above else 1 - minor_share
    out.slope = rate * (tau - share_below)

    # On each side, λ ρ(e) is κ u times the slope of ρ there.
    cdef double loss_moment = major_slope * major_moment + (1 - major_slope) * at_zero * minor.m1
    out.loss = kink * inverse_mass * loss_moment

    # The logarithm of the masses' unit, which is φ(t) / φ(x) or φ(t).
    out.exponent = (
        major_slope * kink * (x - 0.5 * major_slope * kink) if holds_centre
        else -0.5 * t * t + LOG_NORMAL_PEAK
    )
    return out


cdef inline Site matching_site(
    const Cavities* c, Py_ssize_t i, double rate, double tau
) noexcept nogil:
    """The site with which cavity i has the tilted mean and variance."""
    cdef Site site
    cdef Tilted tilted = tilt(c, i, rate, tau)
    cdef double inverse_shrink = 1 / tilted.shrink
    # p* = c / (1 - v c), which only rounding can make negative, and h* = g / (1 - v c) - p* d.
    site.precision = max(tilted.curvature * inverse_shrink, 0)
    site.shift = tilted.slope * inverse_shrink - site.precision * c.d[i]
    return site
