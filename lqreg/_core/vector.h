/* Branch-free numerical primitives that the compiler can vectorise. */
#ifndef LQREG_VECTOR_H
#define LQREG_VECTOR_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* A function marked LQREG_DISPATCH is compiled for AVX-512, AVX2 and the baseline, and the loader
   picks one. That needs glibc, and GCC 12 or clang 14; elsewhere the baseline is used. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define LQREG_DISPATCH \
    __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"), flatten))
#elif defined(__x86_64__) && defined(__GLIBC__) && defined(__clang__) && __clang_major__ >= 14
/* clang's clones take features, and cannot be flattened. So what they call is always inlined. */
#define LQREG_DISPATCH __attribute__((target_clones("avx512f", "avx2", "default")))
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))
#else
#define LQREG_DISPATCH
#endif

/* Let the compiler reorder a loop's sum. MSVC's OpenMP has no such clause. */
#if defined(__GNUC__)
#define LQREG_PRAGMA(text) _Pragma(#text)
#define LQREG_REDUCE(...) LQREG_PRAGMA(omp simd reduction(__VA_ARGS__))
#else
#define LQREG_REDUCE(...)
#endif

#if defined(__GNUC__)
#define LQREG_INLINE static inline __attribute__((always_inline))
#define LQREG_UNROLL _Pragma("GCC unroll 16")
#else
#define LQREG_INLINE static inline
#define LQREG_UNROLL
#endif

#ifdef _OPENMP
#include <omp.h>
#define lqreg_thread_limit() omp_get_max_threads()
#define LQREG_HAS_OPENMP 1
#else
#define lqreg_thread_limit() 1
#define LQREG_HAS_OPENMP 0
#endif

/* Ask for memory that will be needed soon. It is a hint, and may name any address. */
LQREG_INLINE void lqreg_prefetch(const void *start, ptrdiff_t n_bytes) {
#if defined(__GNUC__)
    enum { CACHE_LINE = 64, FOR_READING = 0, OUTER_CACHES = 2 };
    for (ptrdiff_t at = 0; at < n_bytes; at += CACHE_LINE)
        __builtin_prefetch((const char *)start + at, FOR_READING, OUTER_CACHES);
#endif
}

/* Each addition to a sum waits on the last. So the sums below take two terms at a time, one from
   each half of the array. A last entry that has no partner is where they start. */
LQREG_INLINE double lqreg_paired_products(const double *a, const double *b, ptrdiff_t i,
                                          ptrdiff_t half) {
    return a[i] * b[i] + a[half + i] * b[half + i];
}

LQREG_INLINE double lqreg_unpaired_product(const double *a, const double *b, ptrdiff_t n) {
    return n % 2 ? a[n - 1] * b[n - 1] : 0.0;
}

LQREG_INLINE double lqreg_dot(const double *a, const double *b, ptrdiff_t n) {
    const ptrdiff_t half = n / 2;
    double total = lqreg_unpaired_product(a, b, n);
    LQREG_REDUCE(+ : total)
    for (ptrdiff_t i = 0; i < half; i++) total += lqreg_paired_products(a, b, i, half);
    return total;
}

/* out[k] += dot(a, columns + k * stride), four at a time. */
LQREG_INLINE void lqreg_add_dots(double *out, const double *a, const double *columns,
                                 ptrdiff_t stride, ptrdiff_t count, ptrdiff_t n) {
    const ptrdiff_t half = n / 2;
    for (ptrdiff_t k = 0; k < count; k += 4) {
        const ptrdiff_t last = count - 1 - k;
        const double *b0 = columns + k * stride;
        if (last == 0) {
            out[k] += lqreg_dot(a, b0, n);
            break;
        }
        /* Past the last column, the first of the four stands in, and its sum is thrown away. */
        const double *b1 = b0 + stride;
        const double *b2 = b0 + (last < 2 ? 0 : 2 * stride);
        const double *b3 = b0 + (last < 3 ? 0 : 3 * stride);
        double s0 = lqreg_unpaired_product(a, b0, n);
        double s1 = lqreg_unpaired_product(a, b1, n);
        double s2 = lqreg_unpaired_product(a, b2, n);
        double s3 = lqreg_unpaired_product(a, b3, n);
        LQREG_REDUCE(+ : s0, s1, s2, s3)
        for (ptrdiff_t i = 0; i < half; i++) {
            s0 += lqreg_paired_products(a, b0, i, half);
            s1 += lqreg_paired_products(a, b1, i, half);
            s2 += lqreg_paired_products(a, b2, i, half);
            s3 += lqreg_paired_products(a, b3, i, half);
        }
        out[k] += s0;
        out[k + 1] += s1;
        if (last >= 2) out[k + 2] += s2;
        if (last >= 3) out[k + 3] += s3;
    }
}

LQREG_INLINE double lqreg_sum(const double *a, ptrdiff_t n) {
    const ptrdiff_t half = n / 2;
    double total = n % 2 ? a[n - 1] : 0.0;
    LQREG_REDUCE(+ : total)
    for (ptrdiff_t i = 0; i < half; i++) total += a[i] + a[half + i];
    return total;
}

LQREG_INLINE double lqreg_max(const double *a, ptrdiff_t n) {
    double top = -HUGE_VAL;
    LQREG_REDUCE(max : top)
    for (ptrdiff_t i = 0; i < n; i++) top = a[i] > top ? a[i] : top;
    return top;
}

/* The polynomial with n >= 2 coefficients, the lowest power first. It is Horner's rule on the even
   and the odd powers apart, so that neither waits on the other. */
LQREG_INLINE double lqreg_polynomial(const double *coefficients, int n, double x) {
    const double square = x * x;
    double by_parity[2];
    by_parity[(n - 1) % 2] = coefficients[n - 1];
    by_parity[(n - 2) % 2] = coefficients[n - 2];
    LQREG_UNROLL
    for (int i = n - 3; i >= 0; i--) by_parity[i % 2] = by_parity[i % 2] * square + coefficients[i];
    return by_parity[0] + x * by_parity[1];
}

/* exp(x) for x <= 700. It is 0 below -300, so that products of results stay normal numbers.
   With x = k log 2 + r, for a whole k and |r| <= log 2 / 2, it is 2^k times the series of exp(r). */
LQREG_INLINE double lqreg_exp(double x) {
    static const double taylor[13] = {
        1.0, 1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720, 1.0 / 5040, 1.0 / 40320,
        1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600,
    };
    const double least = -300.0;
    const double inverse_log_2 = 1.4426950408889634;
    /* log 2 in two parts. The first ends in zero bits, so its product with k is exact. */
    const double log_2_high = 6.93147180369123816490e-01;
    const double log_2_low = 1.90821492927058770002e-10;
    /* Adding 1.5 * 2^52 rounds to a whole number, and leaves that in the low bits. */
    const double rounder = 6755399441055744.0;
    const int exponent_bias = 1023;
    const int mantissa_bits = 52;

    double clamped = x < least ? least : x;
    double shifted = clamped * inverse_log_2 + rounder;
    double k = shifted - rounder;
    double r = (clamped - k * log_2_high) - k * log_2_low;
    double series = lqreg_polynomial(taylor, 13, r);

    /* 2^k is the number that has k in its exponent's bits. */
    uint64_t bits;
    double power;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + exponent_bias) << mantissa_bits;
    memcpy(&power, &bits, sizeof power);
    return x < least ? 0.0 : series * power;
}

/* m_k is the integral of t^k exp(-x t - t^2 / 2) over t > 0; m_0 is Mills' ratio, a scaled erfcx. */
typedef struct { double m0, m1, m2; } lqreg_tail_moments;

/* The three moments for x >= 0. Going up from m_0 by m_1 = 1 - x m_0 cancels for large x, so this
   goes down from the ratio m_2 / m_1. That is P / Q to within 1e-14, for two polynomials that
   tools/normal_tail.py makes. Their coefficients are all positive, so nothing cancels. */
LQREG_INLINE lqreg_tail_moments lqreg_normal_tail(double x) {
    static const double numerator[10] = {
        3741451.0932268905, 4306784.425078022, 2544116.4986031405, 984102.1222896421,
        271131.128235254, 54829.66545397951, 8126.500757843181, 853.8068585627713,
        58.20556647515106, 1.9999999999999931,
    };
    static const double denominator[11] = {
        2985246.0622847383, 4458629.192838129, 3345446.6095218603, 1633133.5764543267,
        569280.9256807532, 147406.07632305103, 28683.54311174514, 4150.5587276219485,
        429.90342928678376, 29.102783237564623, 1.0,
    };
    const double farthest = 1e25; /* whose twelfth power is still finite */
    x = x > farthest ? farthest : x;

    /* These three are the moments times a common factor. By parts, m_0 = x m_1 + m_2. */
    double m2 = lqreg_polynomial(numerator, 10, x);
    double m1 = lqreg_polynomial(denominator, 11, x);
    double m0 = x * m1 + m2;

    /* By parts again, x m_0 + m_1 = 1, which gives that factor. */
    double inverse_factor = 1.0 / (x * m0 + m1);
    lqreg_tail_moments tail = {m0 * inverse_factor, m1 * inverse_factor, m2 * inverse_factor};
    return tail;
}

#endif
