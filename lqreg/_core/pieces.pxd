# Cut the posterior of one random effect into pieces, and integrate each: see exact_integral.pyx.
#
# Groups of like size go side by side: arrays are (pieces, lanes), with a group in each lane. The
# pieces are those of the sorted knots, then the mode's left one, then its right one. Each small
# function is one loop, whose `output` arguments tell the compiler that it may vectorise.

from libc.math cimport M_SQRT2, exp

from lqreg._core.sorting cimport rank_in_lanes
from lqreg._core.vector cimport (
    Tail, add_scaled, check_slope, copy, fill, multiply, normal_tail, output, prefetch, vexp,
)

cdef extern from *:
    const double FAR "1e100"  # the knot of padding, and of a row that the effect cannot move

cdef enum:
    NEGLIGIBLE = -45  # log height, relative to the mode
    N_ARRAYS = 25
    N_LANE_ARRAYS = 8
    PREFETCHED_ROWS = 32  # of a group; the processor sees by itself that a longer one is coming

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t p
    const double* X  # (p, n)
    const double* residuals
    const double* knots
    const double* z
    const double* weights
    const double* group_weights
    const Py_ssize_t* offsets
    const Py_ssize_t* order_end  # of the list of all groups
    double psi
    double sigma
    double tau
    bint laplace
    double* values
    double* scores  # (groups, p + 2)
    double* means

cdef struct Batch:
    const Py_ssize_t* groups
    Py_ssize_t lanes
    Py_ssize_t n_knots
    Py_ssize_t size  # of the arrays over knots
    Py_ssize_t stride  # of those over all pieces
    # By row, before sorting
    double* unsorted_knots
    double* ranks
    # By knot
    Py_ssize_t* row
    double* rate  # weight / sigma; 0 for padding, and for the knot of a Laplace prior
    double* loading  # z * psi
    double* first_slope  # the row's score in its fit, left of its knot
    double* turn  # and the change in that, on passing the knot to the right
    double* normal  # (p + 1, stride): how the row's residual falls with beta and log psi
    double* spike  # the posterior density at the knot, times the kink there
    # By piece; t is the distance from its start
    double* start
    double* way  # -1 if the piece runs left from its start, +1 if right
    double* end
    double* width
    double* slope  # of the rows' log-likelihood in v
    double* decay  # minus the slope of the log posterior in t, at t = 0
    double* drop  # of the log posterior, over the piece
    double* depth  # of the log posterior at the start, below the mode's
    double* inner  # the posterior at the start, relative to the mode's
    double* outer  # and at the end
    double* m0  # the integral of that relative posterior over the piece
    double* m1  # of t times it
    double* m2  # of t^2 times it
    double* rise  # of the change in the rows' log-likelihood since the start, times it
    double* score  # (p + 2, stride): the rows' score at the start, but for a constant
    double* scratch  # three arrays, whose contents last for one step only
    # By lane
    double* mode
    double* running
    double* mass
    double* loss  # at the mode
    double* total_rate
    double* mean  # of v
    double* share  # the group's weight over its mass
    double* base
    double* lane_scores  # (p + 2, lanes)
    double* cross  # (p + 2): the covariance of each score with the rise within the pieces


cdef inline Py_ssize_t stride_of(Py_ssize_t n_knots, Py_ssize_t lanes) noexcept nogil:
    # Whole cache lines, and an odd number of them, so that the arrays fall in different sets.
    return 8 * ((((n_knots + 2) * lanes + 7) // 8) | 1)


cdef inline void carve(Batch* b, double* memory, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t s = b.stride, lanes = b.lanes
    b.row, b.rate, b.loading = <Py_ssize_t*> memory, memory + s, memory + 2 * s
    b.first_slope, b.turn, b.start = memory + 3 * s, memory + 4 * s, memory + 5 * s
    b.way, b.width, b.slope = memory + 6 * s, memory + 7 * s, memory + 8 * s
    b.decay, b.drop, b.depth = memory + 9 * s, memory + 10 * s, memory + 11 * s
    b.m0, b.m1, b.m2, b.rise = memory + 12 * s, memory + 13 * s, memory + 14 * s, memory + 15 * s
    b.inner, b.outer, b.end = memory + 16 * s, memory + 17 * s, memory + 18 * s
    b.spike, b.unsorted_knots, b.ranks = memory + 19 * s, memory + 20 * s, memory + 21 * s
    b.scratch = memory + 22 * s
    b.score, b.normal = memory + N_ARRAYS * s, memory + (N_ARRAYS + p + 2) * s
    memory = b.normal + (p + 1) * s
    b.mode, b.running, b.mass = memory, memory + lanes, memory + 2 * lanes
    b.loss, b.total_rate, b.mean = memory + 3 * lanes, memory + 4 * lanes, memory + 5 * lanes
    b.share, b.base, b.lane_scores = memory + 6 * lanes, memory + 7 * lanes, memory + 8 * lanes
    b.cross = b.lane_scores + (p + 2) * lanes


cdef inline void _gather(
    output out, const double* values, const Py_ssize_t* rows, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = values[rows[i]]


cdef inline void sum_lanes(
    output out, const double* a, Py_ssize_t n, Py_ssize_t lanes
) noexcept nogil:
    cdef Py_ssize_t j
    fill(out, 0, lanes)
    for j in range(n):
        add_scaled(out, 1, a + j * lanes, lanes)


cdef inline void prefetch_rows(const Model* m, Py_ssize_t group) noexcept nogil:
    cdef Py_ssize_t first = m.offsets[group], k
    cdef Py_ssize_t n_bytes = min(m.offsets[group + 1] - first, PREFETCHED_ROWS) * sizeof(double)
    for k in range(m.p):
        prefetch(m.X + k * m.n + first, n_bytes)
    prefetch(m.knots + first, n_bytes)
    prefetch(m.residuals + first, n_bytes)
    prefetch(m.z + first, n_bytes)


cdef inline void load_sorted(const Model* m, Batch* b) noexcept nogil:
    cdef Py_ssize_t lanes = b.lanes, lane, j, k, first, n, at
    cdef double inverse_sigma = 1 / m.sigma
    fill(b.unsorted_knots, FAR, b.size)
    fill(b.ranks, 0, b.size)
    if m.laplace:
        fill(b.unsorted_knots + b.size - lanes, 0, lanes)
    for lane in range(lanes):
        first = m.offsets[b.groups[lane]]
        for j in range(m.offsets[b.groups[lane] + 1] - first):
            b.unsorted_knots[j * lanes + lane] = m.knots[first + j]
    rank_in_lanes(b.unsorted_knots, b.n_knots, lanes, b.ranks, <Py_ssize_t*> b.scratch)
    for lane in range(lanes):
        first = m.offsets[b.groups[lane]]
        n = m.offsets[b.groups[lane] + 1] - first
        for j in range(b.n_knots):
            at = <Py_ssize_t> b.ranks[j * lanes + lane] * lanes + lane
            b.start[at] = b.unsorted_knots[j * lanes + lane]
            b.row[at] = first + (j if j < n else 0)
            b.rate[at] = inverse_sigma if j < n else 0
    if m.weights:
        _gather(b.scratch, m.weights, b.row, b.size)
        scale_by(b.rate, b.scratch, b.size)
    for k in range(m.p):
        _gather(b.normal + k * b.stride, m.X + k * m.n, b.row, b.size)
    _gather(b.normal + m.p * b.stride, m.residuals, b.row, b.size)
    _gather(b.scratch, m.z, b.row, b.size)
    _describe_rows(
        b.start, b.scratch, b.normal + m.p * b.stride, b.rate, m.psi, m.tau, b.size, b.loading,
        b.first_slope, b.turn,
    )


cdef inline void scale_by(output out, const double* factors, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] *= factors[i]


cdef inline void _describe_rows(
    const double* knot, const double* z, const double* residual, const double* rate, double psi,
    double tau, Py_ssize_t n, output loading, output first_slope, output turn,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double a, r, w
    for i in range(n):
        a, r, w = z[i] * psi, residual[i], rate[i]
        a = a if knot[i] < FAR else 0
        loading[i] = a
        first_slope[i] = w * check_slope(a if a != 0 else r, tau)
        turn[i] = -w if a > 0 else w if a < 0 else 0


cdef inline double _peak(double slope, bint laplace) noexcept nogil:
    """Where the log posterior would peak, if a piece of this slope ran on for ever."""
    cdef double of_laplace = FAR if slope > M_SQRT2 else -FAR if slope < -M_SQRT2 else 0
    return of_laplace if laplace else slope


cdef inline void _pass_knot(
    const double* knot, const double* turn, const double* loading, bint laplace, Py_ssize_t lanes,
    output running, output way, output slope, output mode_slope, output left, output right,
) noexcept nogil:
    """One step to the right. ``left`` and ``right`` become the knots beside the mode."""
    cdef Py_ssize_t i
    cdef double before, change, k
    cdef bint is_left
    for i in range(lanes):
        before, change, k = running[i], turn[i] * loading[i], knot[i]
        is_left = _peak(before, laplace) > k
        running[i], way[i] = before + change, -1.0 if is_left else 1.0
        slope[i] = before + (0 if is_left else change)
        mode_slope[i] += change if is_left else 0
        left[i] = max(left[i], k if is_left else -FAR)
        right[i] = min(right[i], FAR if is_left else k)


cdef inline void lay_out_pieces(const Model* m, Batch* b) noexcept nogil:
    cdef Py_ssize_t lanes = b.lanes, size = b.size, j, i, at
    # The mode's two pieces end at the knots beside it.
    cdef double* left = b.end + size
    cdef double* right = left + lanes
    multiply(b.scratch, b.first_slope, b.loading, size)
    sum_lanes(b.running, b.scratch, b.n_knots, lanes)
    copy(b.slope + size, b.running, lanes)
    fill(left, -FAR, lanes)
    fill(right, FAR, lanes)
    for j in range(b.n_knots):
        at = j * lanes
        _pass_knot(
            b.start + at, b.turn + at, b.loading + at, m.laplace, lanes, b.running, b.way + at,
            b.slope + at, b.slope + size, left, right,
        )
    for i in range(lanes):
        b.mode[i] = min(max(left[i], _peak(b.slope[size + i], m.laplace)), right[i])
    for j in range(2):
        copy(b.start + size + j * lanes, b.mode, lanes)
        fill(b.way + size + j * lanes, 2 * j - 1, lanes)
    copy(b.slope + size + lanes, b.slope + size, lanes)

    # A knot's piece ends at the next knot on its way.
    fill(b.scratch, -FAR, lanes)
    copy(b.scratch + lanes, b.start, size)
    fill(b.scratch + lanes + size, FAR, lanes)
    _choose(b.end, b.way, b.scratch, b.scratch + 2 * lanes, size)
    _measure_pieces(
        b.start, b.end, b.way, b.slope, m.laplace, size + 2 * lanes, b.width, b.decay, b.drop,
        b.scratch
    )
    _accumulate_outward(b, b.drop, b.depth)
    _accumulate_outward(b, b.scratch, b.score + (m.p + 1) * b.stride)


cdef inline void _choose(
    output out, const double* way, const double* if_left, const double* if_right, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double on_left, on_right
    for i in range(n):
        on_left, on_right = if_left[i], if_right[i]
        out[i] = on_left if way[i] < 0 else on_right


cdef inline void _measure_pieces(
    const double* start, const double* end, const double* way, const double* slope, bint laplace,
    Py_ssize_t n, output width, output decay, output drop, output loss,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double curvature = 0 if laplace else 0.5, outward, prior_decay, span, fall
    for i in range(n):
        outward = way[i] * start[i]
        prior_decay = M_SQRT2 if outward >= 0 else -M_SQRT2
        span = way[i] * end[i] - outward
        fall = max((prior_decay if laplace else outward) - way[i] * slope[i], 0)
        width[i], decay[i], drop[i] = span, fall, span * (fall + curvature * span)
        loss[i] = -way[i] * slope[i] * span


cdef inline void _on_side(
    output out, const double* way, const double* changes, double side, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double change
    for i in range(n):
        change = changes[i]
        out[i] = change if way[i] == side else 0


cdef inline void _accumulate_outward(Batch* b, const double* changes, double* out) noexcept nogil:
    """For each piece, the sum of the changes over those between it and the mode."""
    cdef Py_ssize_t lanes = b.lanes, size = b.size, j, at
    cdef double* leftward = b.scratch + b.stride
    cdef double* rightward = leftward + b.stride
    _on_side(leftward, b.way + lanes, changes + lanes, -1, size - lanes)
    copy(leftward + size - lanes, changes + size, lanes)
    copy(rightward, changes + size + lanes, lanes)
    _on_side(rightward + lanes, b.way, changes, 1, size - lanes)
    for j in range(1, b.n_knots):
        at = j * lanes
        add_scaled(rightward + at, 1, rightward + at - lanes, lanes)
        add_scaled(leftward + size - at - lanes, 1, leftward + size - at, lanes)
    _choose(out, b.way, leftward, rightward, size)
    fill(out + size, 0, 2 * lanes)


cdef inline void _exponentiate(
    const double* slope, const double* depth, const double* drop, Py_ssize_t n, output inner,
    output outer, output start, output psi_score, output sigma_score,
) noexcept nogil:
    """The posterior at both ends. A negligible piece gets zeros, so that FAR enters no sum."""
    cdef Py_ssize_t i
    cdef double log_height, v, loss, height
    cdef bint matters
    for i in range(n):
        log_height, v, loss = -depth[i], start[i], sigma_score[i]
        matters, height = log_height > NEGLIGIBLE, vexp(log_height)
        inner[i] = height if matters else 0
        outer[i] = vexp(log_height - drop[i] if matters else -1000)
        v = v if matters else 0
        start[i], psi_score[i], sigma_score[i] = v, slope[i] * v, loss if matters else 0


cdef inline void _normal_moments(
    const double* inner, const double* outer, const double* decay, const double* width,
    Py_ssize_t n, output m0, output m1, output m2,
) noexcept nogil:
    """Moments about the start: the whole tail, less what lies past the end."""
    cdef Py_ssize_t i
    cdef double x, w
    cdef Tail near, far
    for i in range(n):
        x, w = min(decay[i], 1e30), min(width[i], 1e30)
        near, far = normal_tail(x), normal_tail(x + w)
        m0[i] = inner[i] * near.m0 - outer[i] * far.m0
        m1[i] = inner[i] * near.m1 - outer[i] * (far.m1 + w * far.m0)
        m2[i] = inner[i] * near.m2 - outer[i] * (far.m2 + w * (2 * far.m1 + w * far.m0))


cdef inline void _laplace_moments(Batch* b, Py_ssize_t n) noexcept nogil:
    """The integrals of t^k exp(-x t) from 0 to w, for k = 0, 1, 2."""
    cdef Py_ssize_t i, k
    cdef double x, w, fall, i0, i1, i2, term
    for i in range(n):
        x, w, i0, i1, i2 = b.decay[i], b.width[i], 0, 0, 0
        if b.inner[i] > 0 and x * w < 0.5:
            # Nearly level: the closed form would cancel, so use the series.
            term = w
            for k in range(1, 15):
                i0, i1, i2 = i0 + term / k, i1 + term * w / (k + 1), i2 + term * w * w / (k + 2)
                term *= -x * w / k
        elif b.inner[i] > 0:
            fall = exp(-x * w)
            i0 = (1 - fall) / x
            i1 = (i0 - w * fall) / x
            i2 = (2 * i1 - w * w * fall) / x
        b.m0[i], b.m1[i], b.m2[i] = b.inner[i] * i0, b.inner[i] * i1, b.inner[i] * i2


cdef inline void integrate_pieces(const Model* m, Batch* b) noexcept nogil:
    cdef Py_ssize_t n = b.size + 2 * b.lanes
    _exponentiate(
        b.slope, b.depth, b.drop, n, b.inner, b.outer, b.start, b.score + m.p * b.stride,
        b.score + (m.p + 1) * b.stride,
    )
    if m.laplace:
        _laplace_moments(b, n)
    else:
        _normal_moments(b.inner, b.outer, b.decay, b.width, n, b.m0, b.m1, b.m2)
