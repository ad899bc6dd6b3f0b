# Cut the posterior of one random effect into pieces, and integrate each.
# The formulas and their symbols are in docs/methods/exact-integral.md, "Stable evaluation".
#
# Groups of like size go side by side: arrays are (pieces, lanes), with a group in each lane. The
# pieces are those of the sorted knots, then the mode's left one, then its right one. Each small
# function is one loop, whose `output` arguments tell the compiler that it may vectorise. In such a
# loop, both values of a choice are read first and an expression picks one, so nothing branches.

from libc.math cimport M_SQRT2, exp

from lqreg._core.sorting cimport rank_in_lanes
from lqreg._core.vector cimport (
    CACHE_LINE, Tail, add_scaled, check_slope, copy, count_runs, fill, multiply, normal_tail,
    output, prefetch, scale_by, take, vexp,
)

cdef extern from *:
    const double FAR "1e100"  # the knot of padding, and of a row that the effect cannot move
    const double LONGEST_TAIL "1e24"  # a cap on ξ and Δ, under which `normal_tail` takes their sum
    const double SERIES_BELOW "0.5"  # the ξ Δ under which a Laplace piece's closed form cancels

cdef enum:
    LEFT = -1  # the two values of `way`
    RIGHT = 1
    NEGLIGIBLE = -45  # a log height, relative to the mode's, at which a piece is left out
    SERIES_TERMS = 14  # the next is below 0.5^14 / 14!, which is under the rounding error
    N_ARRAYS = 25  # that `carve` cuts over the pieces, besides `score` and `x_and_r`
    N_LANE_ARRAYS = 8  # that it cuts over the lanes, besides `lane_scores`
    PREFETCHED_ROWS = 32  # of a group; the processor sees by itself that a longer one is coming

cdef struct Model:
    Py_ssize_t n
    Py_ssize_t p
    const double* X  # (p, n)
    const double* residuals  # r
    const double* knots  # k = r / a
    const double* z
    const double* weights  # NULL if all are 1
    const double* group_weights  # likewise
    const Py_ssize_t* offsets  # bounds on each group's rows
    const Py_ssize_t* order_end  # of the list of all groups
    double psi
    double sigma
    double tau
    bint laplace
    # Results, by group
    double* values
    double* scores  # (groups, p + 2)
    double* means

cdef struct Batch:
    const Py_ssize_t* groups
    Py_ssize_t lanes
    Py_ssize_t n_knots  # in each lane, with padding
    Py_ssize_t size  # of the arrays over knots; it is also where the mode's pieces begin
    Py_ssize_t stride  # from one array over the pieces to the next
    # By row, before sorting
    double* unsorted_knots
    double* ranks
    # By knot
    Py_ssize_t* row
    double* rate  # λ = w / σ; 0 for padding, and for the knot of a Laplace prior
    double* loading  # a = z ψ
    double* first_slope  # g(v), the row's score in its fit, left of its knot
    double* turn  # the change in g, on passing the knot to the right
    double* x_and_r  # (p + 1, stride): n = (x, r), which says how β and log ψ move the knot
    double* spike  # -λ f(k) / |a|, the knot's weight in the Hessian
    # By piece; t is the distance from its start
    double* start  # s
    double* way  # ω: LEFT or RIGHT, the direction in which the piece runs from its start
    double* end
    double* width  # Δ
    double* slope  # b, that of the rows' log-likelihood ℓ in v
    double* decay  # ξ, minus the slope of the log posterior in t, at t = 0
    double* drop  # of the log posterior, over the piece
    double* depth  # -log H₀
    double* inner  # H₀, the posterior at the start, relative to the mode's
    double* outer  # H₁, the same at the end
    double* m0  # the integral of that relative posterior over the piece
    double* m1  # of t times it
    double* m2  # of t² times it
    double* rise  # of ℓ(v) - ℓ(s) = ω b t times it
    double* score  # (p + 2, stride): S at the start, but for a constant in each lane
    double* scratch  # three arrays, whose contents last for one step only
    # By lane
    double* mode  # v̂
    double* running  # a sum in progress, which lasts for one step only
    double* mass  # Σ m₀
    double* loss  # -ℓ(v̂)
    double* total_rate  # W / σ
    double* first_moment  # the integral of v times the relative posterior
    double* normaliser  # 1 / mass; once the results are stored, times the group's weight
    double* leftmost_score  # one entry of S, left of all knots
    double* lane_scores  # (p + 2, lanes): the posterior mean of S
    double* cross  # (p + 2): the covariance of each entry of S with ℓ(v) - ℓ(s)


cdef inline Py_ssize_t stride_of(Py_ssize_t n_knots, Py_ssize_t lanes) noexcept nogil:
    """Whole cache lines, and an odd number of them, so that the arrays fall in different sets."""
    cdef Py_ssize_t n_lines = count_runs((n_knots + 2) * lanes, CACHE_LINE)
    return CACHE_LINE * (n_lines | 1)


cdef inline Py_ssize_t memory_of(Py_ssize_t n_knots, Py_ssize_t lanes, Py_ssize_t p) noexcept nogil:
    """How many numbers ``carve`` takes."""
    cdef Py_ssize_t n_parameters = p + 2
    cdef Py_ssize_t by_piece = N_ARRAYS + n_parameters + (p + 1)
    cdef Py_ssize_t by_lane = N_LANE_ARRAYS + n_parameters
    return by_piece * stride_of(n_knots, lanes) + by_lane * lanes + n_parameters


cdef inline void carve(Batch* b, double* memory, Py_ssize_t p) noexcept nogil:
    """Give each array of the batch its part of the workspace."""
    b.row = <Py_ssize_t*> take(&memory, b.stride)
    b.rate = take(&memory, b.stride)
    b.loading = take(&memory, b.stride)
    b.first_slope = take(&memory, b.stride)
    b.turn = take(&memory, b.stride)
    b.start = take(&memory, b.stride)
    b.way = take(&memory, b.stride)
    b.width = take(&memory, b.stride)
    b.slope = take(&memory, b.stride)
    b.decay = take(&memory, b.stride)
    b.drop = take(&memory, b.stride)
    b.depth = take(&memory, b.stride)
    b.m0 = take(&memory, b.stride)
    b.m1 = take(&memory, b.stride)
    b.m2 = take(&memory, b.stride)
    b.rise = take(&memory, b.stride)
    b.inner = take(&memory, b.stride)
    b.outer = take(&memory, b.stride)
    b.end = take(&memory, b.stride)
    b.spike = take(&memory, b.stride)
    b.unsorted_knots = take(&memory, b.stride)
    b.ranks = take(&memory, b.stride)
    b.scratch = take(&memory, 3 * b.stride)
    b.score = take(&memory, (p + 2) * b.stride)
    b.x_and_r = take(&memory, (p + 1) * b.stride)

    b.mode = take(&memory, b.lanes)
    b.running = take(&memory, b.lanes)
    b.mass = take(&memory, b.lanes)
    b.loss = take(&memory, b.lanes)
    b.total_rate = take(&memory, b.lanes)
    b.first_moment = take(&memory, b.lanes)
    b.normaliser = take(&memory, b.lanes)
    b.leftmost_score = take(&memory, b.lanes)
    b.lane_scores = take(&memory, (p + 2) * b.lanes)
    b.cross = take(&memory, p + 2)


cdef inline Py_ssize_t group_size(const Model* m, Py_ssize_t group) noexcept nogil:
    return m.offsets[group + 1] - m.offsets[group]


cdef inline void sum_lanes(
    output out, const double* a, Py_ssize_t n, Py_ssize_t lanes
) noexcept nogil:
    """In each lane, the sum of the n entries of ``a``, which is (n, lanes)."""
    cdef Py_ssize_t j
    fill(out, 0, lanes)
    for j in range(n):
        add_scaled(out, 1, a + j * lanes, lanes)


cdef inline void prefetch_rows(const Model* m, Py_ssize_t group) noexcept nogil:
    cdef Py_ssize_t k
    cdef Py_ssize_t first = m.offsets[group]
    cdef Py_ssize_t n_bytes = min(group_size(m, group), PREFETCHED_ROWS) * sizeof(double)
    for k in range(m.p):
        prefetch(m.X + k * m.n + first, n_bytes)
    prefetch(m.knots + first, n_bytes)
    prefetch(m.residuals + first, n_bytes)
    prefetch(m.z + first, n_bytes)


# Step 1: sort each group's rows by their knots.

cdef inline void _sort_knots(const Model* m, Batch* b) noexcept nogil:
    """Set each sorted knot's ``start`` and ``row``, and its ``rate`` but for the weight."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t lane, j, first, n_rows, rank, at
    cdef double inverse_sigma = 1 / m.sigma
    fill(b.unsorted_knots, FAR, b.size)
    fill(b.ranks, 0, b.size)
    if m.laplace:
        # The prior has a knot at zero, which takes the last place.
        fill(b.unsorted_knots + b.size - lanes, 0, lanes)
    for lane in range(lanes):
        first = m.offsets[b.groups[lane]]
        for j in range(group_size(m, b.groups[lane])):
            b.unsorted_knots[j * lanes + lane] = m.knots[first + j]

    rank_in_lanes(b.unsorted_knots, b.n_knots, lanes, b.ranks, <Py_ssize_t*> b.scratch)
    for lane in range(lanes):
        first = m.offsets[b.groups[lane]]
        n_rows = group_size(m, b.groups[lane])
        for j in range(b.n_knots):
            rank = <Py_ssize_t> b.ranks[j * lanes + lane]
            at = rank * lanes + lane
            b.start[at] = b.unsorted_knots[j * lanes + lane]
            # A knot that has no row borrows the group's first, at the rate 0.
            b.row[at] = first + (j if j < n_rows else 0)
            b.rate[at] = inverse_sigma if j < n_rows else 0


cdef inline void _gather(
    output out, const double* values, const Py_ssize_t* rows, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = values[rows[i]]


cdef inline void _describe_rows(
    const double* knot, const double* z, const double* residual, const double* rate, double psi,
    double tau, Py_ssize_t n, output loading, output first_slope, output turn,
) noexcept nogil:
    """Each row's a, and the two values of its score g(v) = λ (τ - [r < a v])."""
    cdef Py_ssize_t i
    cdef double a, r, row_rate, leftmost_sign
    for i in range(n):
        a = z[i] * psi
        r = residual[i]
        row_rate = rate[i]
        a = a if knot[i] < FAR else 0
        loading[i] = a
        # Far to the left, r - a v has the sign of a, or that of r if a is 0.
        leftmost_sign = a if a != 0 else r
        first_slope[i] = row_rate * check_slope(leftmost_sign, tau)
        turn[i] = -row_rate if a > 0 else row_rate if a < 0 else 0  # -λ sign(a)


cdef inline void load_sorted(const Model* m, Batch* b) noexcept nogil:
    """Fill the arrays by knot from the data, in the order of the knots."""
    cdef Py_ssize_t k
    cdef double* residuals = b.x_and_r + m.p * b.stride
    _sort_knots(m, b)
    if m.weights:
        _gather(b.scratch, m.weights, b.row, b.size)
        scale_by(b.rate, b.scratch, b.size)
    for k in range(m.p):
        _gather(b.x_and_r + k * b.stride, m.X + k * m.n, b.row, b.size)
    _gather(residuals, m.residuals, b.row, b.size)

    cdef double* z = b.scratch
    _gather(z, m.z, b.row, b.size)
    _describe_rows(
        b.start, z, residuals, b.rate, m.psi, m.tau, b.size, b.loading, b.first_slope, b.turn
    )


# Step 2: find the mode, and lay out the pieces that lead away from it.

cdef inline double _peak(double slope, bint laplace) noexcept nogil:
    """Where b v + log p(v) peaks, for a piece of the slope b that runs on for ever."""
    cdef double of_laplace = FAR if slope > M_SQRT2 else -FAR if slope < -M_SQRT2 else 0
    return of_laplace if laplace else slope


cdef inline void _pass_knot(
    const double* knot, const double* turn, const double* loading, bint laplace, Py_ssize_t lanes,
    output running_slope, output way, output slope, output mode_slope, output left, output right,
) noexcept nogil:
    """One step to the right. ``left`` and ``right`` become the knots beside the mode."""
    cdef Py_ssize_t i
    cdef double slope_before, change, k
    cdef bint is_left
    for i in range(lanes):
        slope_before = running_slope[i]
        change = turn[i] * loading[i]  # -λ |a|
        k = knot[i]
        # A knot is left of the mode if the posterior still rises on reaching it.
        is_left = _peak(slope_before, laplace) > k
        running_slope[i] = slope_before + change
        way[i] = <double> LEFT if is_left else <double> RIGHT
        # Its piece lies on the side that is away from the mode.
        slope[i] = slope_before + (0 if is_left else change)
        mode_slope[i] += change if is_left else 0
        left[i] = max(left[i], k if is_left else -FAR)
        right[i] = min(right[i], FAR if is_left else k)


cdef inline void _find_mode(const Model* m, Batch* b) noexcept nogil:
    """Set the mode, each piece's ``way`` and ``slope``, and the two ends of the mode's pieces."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t left_piece = b.size
    cdef Py_ssize_t right_piece = b.size + lanes
    cdef Py_ssize_t j, i, at
    cdef double* mode_slope = b.slope + left_piece
    cdef double* left_knot = b.end + left_piece
    cdef double* right_knot = b.end + right_piece

    # Left of all knots, ℓ has the slope Σ g a.
    multiply(b.scratch, b.first_slope, b.loading, b.size)
    sum_lanes(b.running, b.scratch, b.n_knots, lanes)
    copy(mode_slope, b.running, lanes)
    fill(left_knot, -FAR, lanes)
    fill(right_knot, FAR, lanes)
    for j in range(b.n_knots):
        at = j * lanes
        _pass_knot(
            b.start + at, b.turn + at, b.loading + at, m.laplace, lanes, b.running, b.way + at,
            b.slope + at, mode_slope, left_knot, right_knot,
        )
    # The mode is the peak between those two knots, or else one of them.
    for i in range(lanes):
        b.mode[i] = min(max(left_knot[i], _peak(mode_slope[i], m.laplace)), right_knot[i])

    copy(b.start + left_piece, b.mode, lanes)
    copy(b.start + right_piece, b.mode, lanes)
    fill(b.way + left_piece, LEFT, lanes)
    fill(b.way + right_piece, RIGHT, lanes)
    copy(b.slope + right_piece, mode_slope, lanes)


cdef inline void _choose(
    output out, const double* way, const double* if_left, const double* if_right, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double on_left, on_right
    for i in range(n):
        on_left = if_left[i]
        on_right = if_right[i]
        out[i] = on_left if way[i] < 0 else on_right


cdef inline void _next_on_way(
    Batch* b, const double* by_knot, double past_left, double past_right, double* out
) noexcept nogil:
    """For each knot, the value at the next knot on its way, or the one past that end."""
    cdef double* padded = b.scratch
    fill(padded, past_left, b.lanes)
    copy(padded + b.lanes, by_knot, b.size)
    fill(padded + b.lanes + b.size, past_right, b.lanes)
    _choose(out, b.way, padded, padded + 2 * b.lanes, b.size)


cdef inline void _measure_pieces(
    const double* start, const double* end, const double* way, const double* slope, bint laplace,
    Py_ssize_t n, output width, output decay, output drop, output added_loss,
) noexcept nogil:
    """Each piece's Δ and ξ, and how far the log posterior and ℓ fall over it."""
    cdef Py_ssize_t i
    cdef double half_curvature = 0 if laplace else 0.5  # of -log p
    cdef double outward, laplace_decay, prior_decay, delta, xi
    for i in range(n):
        outward = way[i] * start[i]  # ω s
        laplace_decay = M_SQRT2 if outward >= 0 else -M_SQRT2
        delta = way[i] * end[i] - outward
        # ξ = ω (s - b) or ω (±√2 - b). Only rounding can make it negative.
        prior_decay = laplace_decay if laplace else outward
        xi = max(prior_decay - way[i] * slope[i], 0)
        width[i] = delta
        decay[i] = xi
        drop[i] = delta * (xi + half_curvature * delta)
        added_loss[i] = -way[i] * slope[i] * delta


cdef inline void _on_side(
    output out, const double* way, const double* changes, double side, Py_ssize_t n
) noexcept nogil:
    """The changes of the pieces on one side of the mode, and 0 for the others."""
    cdef Py_ssize_t i
    cdef double change
    for i in range(n):
        change = changes[i]
        out[i] = change if way[i] == side else 0


cdef inline void _accumulate_outward(Batch* b, const double* changes, double* out) noexcept nogil:
    """For each piece, the sum of the changes over those between it and the mode."""
    cdef Py_ssize_t lanes = b.lanes
    cdef Py_ssize_t left_piece = b.size  # of the mode
    cdef Py_ssize_t right_piece = b.size + lanes
    cdef Py_ssize_t last_knot = b.size - lanes
    cdef Py_ssize_t all_but_one = b.size - lanes  # the entries of all knots but one
    cdef Py_ssize_t j, at
    cdef double* leftward = b.scratch + b.stride
    cdef double* rightward = leftward + b.stride

    # rightward[0] is the change over the mode's right piece, and
    # rightward[j] = rightward[j - 1] + changes[j - 1], where pieces that run left count as 0.
    copy(rightward, changes + right_piece, lanes)
    _on_side(rightward + lanes, b.way, changes, RIGHT, all_but_one)
    for j in range(1, b.n_knots):
        at = j * lanes
        add_scaled(rightward + at, 1, rightward + at - lanes, lanes)

    # Its mirror image starts at the last knot: leftward[j] = leftward[j + 1] + changes[j + 1].
    copy(leftward + last_knot, changes + left_piece, lanes)
    _on_side(leftward, b.way + lanes, changes + lanes, LEFT, all_but_one)
    for j in range(b.n_knots - 2, -1, -1):
        at = j * lanes
        add_scaled(leftward + at, 1, leftward + at + lanes, lanes)

    _choose(out, b.way, leftward, rightward, b.size)
    fill(out + left_piece, 0, 2 * lanes)  # nothing lies between the mode and its two pieces


cdef inline void lay_out_pieces(const Model* m, Batch* b) noexcept nogil:
    cdef Py_ssize_t n_entries = b.size + 2 * b.lanes
    cdef double* added_loss = b.scratch
    cdef double* sigma_score = b.score + (m.p + 1) * b.stride
    _find_mode(m, b)
    _next_on_way(b, b.start, -FAR, FAR, b.end)  # a piece ends at the next knot, or FAR out
    _measure_pieces(
        b.start, b.end, b.way, b.slope, m.laplace, n_entries, b.width, b.decay, b.drop, added_loss
    )
    _accumulate_outward(b, b.drop, b.depth)
    # The score in log σ is -ℓ(s) - W. This is its part ℓ(v̂) - ℓ(s), which differs by piece.
    _accumulate_outward(b, added_loss, sigma_score)


# Step 3: integrate each piece.

cdef inline void _exponentiate(
    const double* slope, const double* depth, Py_ssize_t n, output inner, output start,
    output psi_score, output sigma_score,
) noexcept nogil:
    """H₀ and the score in log ψ. A negligible piece gets zeros, so that FAR enters no sum."""
    cdef Py_ssize_t i
    cdef double log_inner, s, b, loss, height
    cdef bint matters
    for i in range(n):
        log_inner = -depth[i]
        s = start[i]
        b = slope[i]
        loss = sigma_score[i]
        matters = log_inner > NEGLIGIBLE
        height = vexp(log_inner)
        inner[i] = height if matters else 0
        s = s if matters else 0
        loss = loss if matters else 0
        start[i] = s
        psi_score[i] = b * s  # v Σ g a, at v = s
        sigma_score[i] = loss


cdef inline void _find_outer_heights(Batch* b) noexcept nogil:
    """A knot's H₁ is the H₀ of the next knot on its way. The mode's pieces have H₀ = 1."""
    cdef Py_ssize_t i
    _next_on_way(b, b.inner, 0, 0, b.outer)
    for i in range(b.size, b.size + 2 * b.lanes):
        b.outer[i] = vexp(-b.drop[i])


cdef inline void _normal_moments(
    const double* inner, const double* outer, const double* decay, const double* width,
    Py_ssize_t n, output m0, output m1, output m2,
) noexcept nogil:
    """Moments about the start: those of the whole tail, less what lies past the end."""
    cdef Py_ssize_t i
    cdef double xi, delta, past_m1, past_m2
    cdef Tail whole, past
    for i in range(n):
        xi = min(decay[i], LONGEST_TAIL)
        delta = min(width[i], LONGEST_TAIL)
        whole = normal_tail(xi)  # M(ξ)
        past = normal_tail(xi + delta)  # M⁺, whose moments are about the end
        m0[i] = inner[i] * whole.m0 - outer[i] * past.m0
        past_m1 = past.m1 + delta * past.m0
        m1[i] = inner[i] * whole.m1 - outer[i] * past_m1
        past_m2 = past.m2 + delta * (2 * past.m1 + delta * past.m0)
        m2[i] = inner[i] * whole.m2 - outer[i] * past_m2


cdef inline Tail _exponential_moments(double xi, double delta) noexcept nogil:
    """I₀, I₁ and I₂: the integrals of t^i exp(-ξ t) from 0 to Δ."""
    cdef Tail moments = Tail(0, 0, 0)
    cdef Py_ssize_t k
    cdef double term, end_height
    if xi * delta < SERIES_BELOW:
        # I_i is the sum over k ≥ 1 of term Δ^i / (k + i), with term = Δ (-ξ Δ)^(k - 1) / (k - 1)!.
        term = delta
        for k in range(1, SERIES_TERMS + 1):
            moments.m0 += term / k
            moments.m1 += term * delta / (k + 1)
            moments.m2 += term * delta * delta / (k + 2)
            term *= -xi * delta / k
    else:
        end_height = exp(-xi * delta)
        moments.m0 = (1 - end_height) / xi
        moments.m1 = (moments.m0 - delta * end_height) / xi
        moments.m2 = (2 * moments.m1 - delta * delta * end_height) / xi
    return moments


cdef inline void _laplace_moments(Batch* b, Py_ssize_t n) noexcept nogil:
    """m_i = H₀ I_i."""
    cdef Py_ssize_t i
    cdef Tail moments
    for i in range(n):
        moments = Tail(0, 0, 0)
        if b.inner[i] > 0:
            moments = _exponential_moments(b.decay[i], b.width[i])
        b.m0[i] = b.inner[i] * moments.m0
        b.m1[i] = b.inner[i] * moments.m1
        b.m2[i] = b.inner[i] * moments.m2


cdef inline void integrate_pieces(const Model* m, Batch* b) noexcept nogil:
    cdef Py_ssize_t n_entries = b.size + 2 * b.lanes
    cdef double* psi_score = b.score + m.p * b.stride
    cdef double* sigma_score = psi_score + b.stride
    _exponentiate(b.slope, b.depth, n_entries, b.inner, b.start, psi_score, sigma_score)
    if m.laplace:
        _laplace_moments(b, n_entries)
    else:
        _find_outer_heights(b)
        _normal_moments(b.inner, b.outer, b.decay, b.width, n_entries, b.m0, b.m1, b.m2)
