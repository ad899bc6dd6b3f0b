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


cdef inline double* aligned(double* memory) noexcept nogil:
    """The first cache line in ``memory``, which needs 8 spare numbers for it."""
    return <double*> ((<size_t> memory + 63) & ~(<size_t> 63))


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
    cdef Py_ssize_t i, k = 0
    cdef const double* c
    while k + 4 <= count:
        c = columns + k * stride
        for i in range(n):
            out[i] += sign * (
                (factors[k] * c[i] + factors[k + 1] * c[stride + i])
                + (factors[k + 2] * c[2 * stride + i] + factors[k + 3] * c[3 * stride + i])
            )
        k += 4
    for k in range(k, count):
        add_scaled(out, sign * factors[k], columns + k * stride, n)


cdef inline void multiply(
    output out, const double* a, const double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = a[i] * b[i]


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


cdef inline double check_slope(double residual, double tau) noexcept nogil:
    """Slope of the check loss; a zero residual counts as above the fit."""
    return tau if residual >= 0 else tau - 1
