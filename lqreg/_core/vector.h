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

LQREG_INLINE double lqreg_dot(const double *a, const double *b, ptrdiff_t n) {
    double total = 0.0;
    LQREG_REDUCE(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) total += a[i] * b[i];
    return total;
}

/* out[k] += dot(a, columns + k * stride). Four at a time, since one sum alone waits on itself. */
LQREG_INLINE void lqreg_add_dots(double *out, const double *a, const double *columns,
                                 ptrdiff_t stride, ptrdiff_t count, ptrdiff_t n) {
    for (ptrdiff_t k = 0; k < count; k += 4) {
        /* Past the last column, the first of the four stands in, and its sum is thrown away. */
        const ptrdiff_t last = count - 1 - k;
        const double *b0 = columns + k * stride;
        const double *b1 = b0 + (last < 1 ? 0 : stride);
        const double *b2 = b0 + (last < 2 ? 0 : 2 * stride);
        const double *b3 = b0 + (last < 3 ? 0 : 3 * stride);
        double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0;
        LQREG_REDUCE(+ : s0, s1, s2, s3)
        for (ptrdiff_t i = 0; i < n; i++) {
            s0 += a[i] * b0[i];
            s1 += a[i] * b1[i];
            s2 += a[i] * b2[i];
            s3 += a[i] * b3[i];
        }
        out[k] += s0;
        if (last >= 1) out[k + 1] += s1;
        if (last >= 2) out[k + 2] += s2;
        if (last >= 3) out[k + 3] += s3;
    }
}

LQREG_INLINE double lqreg_sum(const double *a, ptrdiff_t n) {
    double total = 0.0;
    LQREG_REDUCE(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) total += a[i];
    return total;
}

LQREG_INLINE double lqreg_max(const double *a, ptrdiff_t n) {
    double top = -HUGE_VAL;
    LQREG_REDUCE(max : top)
    for (ptrdiff_t i = 0; i < n; i++) top = a[i] > top ? a[i] : top;
    return top;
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

    double series = taylor[12];
    LQREG_UNROLL
    for (int i = 11; i >= 0; i--) series = series * r + taylor[i];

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
   goes down from the ratio m_2 / m_1. The table is the Chebyshev interpolant of (x + 4) m_2 / m_1 in
   t = (x - 4) / (x + 4), as powers of t; its error is below 1e-14. tools/normal_tail.py makes it. */
LQREG_INLINE lqreg_tail_moments lqreg_normal_tail(double x) {
    static const double table[28] = {
        3.4598699349849493, -1.8535921784840332, 0.14950199498752437,
        0.44574305574217044, -0.158686764360186, -0.13000728137661677,
        0.08245714849668899, 0.041927799121952006, -0.03849636326566045,
        -0.014672884463110917, 0.017242599901845585, 0.005569406123582557,
        -0.0075081524188856386, -0.0022776315621367118, 0.0031786554216616104,
        0.000980209935411698, -0.0012991823479945159, -0.0004272313756957101,
        0.000502732626826107, 0.0001792484901083081, -0.00017582918227199704,
        -6.749193689197467e-05, 5.076174440407136e-05, 2.0590539265937953e-05,
        -1.0329340651234487e-05, -4.344304745207944e-06, 1.0673827524931863e-06,
        4.5891974006319834e-07,
    };
    double inverse = 1.0 / (x + 4.0);
    double t = (x - 4.0) * inverse;
    double t2 = t * t;

    /* Horner's rule, on the even and the odd powers apart, so that neither waits on the other. */
    double even = table[26];
    double odd = table[27];
    LQREG_UNROLL
    for (int i = 24; i >= 0; i -= 2) {
        even = even * t2 + table[i];
        odd = odd * t2 + table[i + 1];
    }
    double ratio = (even + t * odd) * inverse; /* R = m_2 / m_1 */

    /* By parts, m_1 = 1 - x m_0 and m_2 = m_0 - x m_1. With m_2 = R m_1, these give all three. */
    lqreg_tail_moments tail;
    tail.m1 = 1.0 / (x * (x + ratio) + 1.0);
    tail.m0 = (x + ratio) * tail.m1;
    tail.m2 = ratio * tail.m1;
    return tail;
}

#endif
