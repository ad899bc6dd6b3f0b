# Declarations and one-line loops that every kernel shares.

cdef extern from "vector.h" nogil:
    # As a return type: compile this function, and all it calls, once per instruction set.
    # Define it above its callers: clang 14 sends an earlier call to a wrong address.
    ctypedef void vectorised "LQREG_DISPATCH void"
    # As an argument type: nothing else in the call overlaps this array.
    ctypedef double* output "double* __restrict"

    ctypedef struct Tail "lqreg_tail_moments":
        double m0
        double m1
        double m2

    bint HAS_OPENMP "LQREG_HAS_OPENMP"
    int thread_limit "lqreg_thread_limit"()
    void prefetch "lqreg_prefetch"(const void* start, Py_ssize_t n_bytes)
    double dot "lqreg_dot"(const double* a, const double* b, Py_ssize_t n)
    void add_dots "lqreg_add_dots"(
        double* out, const double* a, const double* columns, Py_ssize_t stride, Py_ssize_t count,
        Py_ssize_t n,
    )
    double total "lqreg_sum"(const double* a, Py_ssize_t n)
    double largest "lqreg_max"(const double* a, Py_ssize_t n)
    double vexp "lqreg_exp"(double x)
    Tail normal_tail "lqreg_normal_tail"(double x)


cdef extern from *:
    # Numbers are declared in this way, in all kernels, so that the compiler sees a literal.
    const double NORMAL_PEAK "0.3989422804014327"  # the standard normal density at zero
    const double LOG_NORMAL_PEAK "(-0.9189385332046727)"

cdef enum:
    # Doubles in a cache line. So many spare ones let an array be aligned, or keep apart the arrays
    # that different threads write.
    CACHE_LINE = 8


cdef inline double* aligned(double* memory) noexcept nogil:
    """The start of the first cache line in ``memory``, which needs CACHE_LINE spare numbers."""
    cdef size_t low_bits = CACHE_LINE * sizeof(double) - 1
    return <double*> ((<size_t> memory + low_bits) & ~low_bits)


cdef inline double* take(double** memory, Py_ssize_t n) noexcept nogil:
    """Cut an array of n numbers from the front of a workspace."""
    cdef double* start = memory[0]
    memory[0] = start + n
    return start


cdef inline Py_ssize_t count_runs(Py_ssize_t n, Py_ssize_t length) noexcept nogil:
    """How many runs of this length cover n items."""
    return (n + length - 1) // length


cdef inline const double* start_or_null(const double[::1] values) noexcept:
    """NULL stands for an array that is None or empty."""
    if values is None or values.shape[0] == 0:
        return NULL
    return &values[0]


cdef inline void fill(output out, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = value


cdef inline void copy(output out, const double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = a[i]


cdef inline void add_scaled(
    output out, double factor, const double* a, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += factor * a[i]


cdef inline void add_combination(
    output out, double sign, const double* factors, const double* columns, Py_ssize_t stride,
    Py_ssize_t count, Py_ssize_t n,
) noexcept nogil:
    """out += sign * factors @ columns, four columns at a time to save on stores."""
    cdef Py_ssize_t i
    cdef Py_ssize_t k = 0
    cdef const double* c
    cdef double first_pair, second_pair
    while k + 4 <= count:
        c = columns + k * stride
        for i in range(n):
            first_pair = factors[k] * c[i] + factors[k + 1] * c[stride + i]
            second_pair = factors[k + 2] * c[2 * stride + i] + factors[k + 3] * c[3 * stride + i]
            out[i] += sign * (first_pair + second_pair)
        k += 4
    for k in range(k, count):
        add_scaled(out, sign * factors[k], columns + k * stride, n)


cdef inline void multiply(
    output out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = a[i] * b[i]


cdef inline void scale_by(output out, const double* factors, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] *= factors[i]


cdef inline void add_product(
    output out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += a[i] * b[i]


cdef inline void subtract_product(
    output out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] -= a[i] * b[i]


cdef inline double weighted_total(
    const double* a, const double* weights, Py_ssize_t n
) noexcept nogil:
    """``weights`` may be NULL, for weights of 1."""
    if weights:
        return dot(a, weights, n)
    return total(a, n)


cdef inline double weight_at(const double* weights, Py_ssize_t i) noexcept nogil:
    """``weights`` may be NULL, for weights of 1."""
    return weights[i] if weights else 1


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline double check_slope(double residual, double tau) noexcept nogil:
    """Slope of the check loss; a zero residual counts as above the fit."""
    return tau if residual >= 0 else tau - 1
