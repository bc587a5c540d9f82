/* Four numbers that go through every operation together, in one vector register where the processor has one.
   The refinement puts one element of a mesh in each lane. */
#ifndef LANES_H
#define LANES_H
#include "kernel.h"

#pragma GCC diagnostic ignored "-Wpsabi" /* vectors are passed only to functions that are inlined */

enum { LANE_COUNT = 4 };
typedef double Vec __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long Flags __attribute__((vector_size(32), aligned(8))); /* from a comparison: all ones where it holds */

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE for (int lane = 0; lane < LANE_COUNT; lane++)

/* Where the loader can choose, a function so marked has a second copy for wider registers. It rounds the same. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

INLINE Vec splat(double x) { return (Vec){x, x, x, x}; }
INLINE Vec choose(Flags flags, Vec yes, Vec no) { return (Vec)((flags & (Flags)yes) | (~flags & (Flags)no)); }
INLINE Vec only(Flags flags, Vec x) { return (Vec)(flags & (Flags)x); }
INLINE Vec magnitude(Vec x) { return (Vec)((Flags)x & ~(Flags)splat(-0.0)); }
INLINE Vec larger(Vec a, Vec b) { return choose((Flags)(a <= b), b, a); } /* NaN if a is */
INLINE int any(Flags flags) { return (flags[0] | flags[1] | flags[2] | flags[3]) != 0; }
INLINE int all(Flags flags) { return (flags[0] & flags[1] & flags[2] & flags[3]) != 0; }
INLINE Vec square_root(Vec x) { return (Vec){sqrt(x[0]), sqrt(x[1]), sqrt(x[2]), sqrt(x[3])}; }

INLINE Vec lane_dot(int count, const Vec *a, const Vec *b) {
    Vec sum = splat(0);
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* Splits exp(z) into power·(1 + the result), with `power` a power of two. z is held within ±700. */
INLINE Vec split_exp(Vec z, Vec *power) {
    const double rounder = 6755399441055744.0; /* adding 1.5·2⁵² leaves the nearest integer in the lowest bits */
    z = choose((Flags)(z > 700), splat(700), choose((Flags)(z < -700), splat(-700), z));
    const Vec shifted = z * 1.4426950408889634 + rounder, k = shifted - rounder;
    const Vec r = z - k * 6.93147180369123816490e-01 - k * 1.90821492927058770002e-10; /* ln 2, in two parts */
    *power = (Vec)(((((Flags)shifted & 2047) + 1023) & 2047) << 52);
    const Vec r2 = r * r, r4 = r2 * r2;
    const Vec low = 1 + r * 0.5 + r2 * (1. / 6 + r * (1. / 24));
    const Vec middle = 1. / 120 + r * (1. / 720) + r2 * (1. / 5040 + r * (1. / 40320));
    const Vec high = 1. / 362880 + r * (1. / 3628800) + r2 * (1. / 39916800 + r * (1. / 479001600));
    return r * (low + r4 * (middle + r4 * (high + r4 * (1. / 6227020800))));
}

INLINE Vec lane_exp(Vec z) {
    Vec power;
    const Vec rest = split_exp(z, &power);
    return power + power * rest;
}

INLINE Vec lane_expm1(Vec z) {
    Vec power;
    const Vec rest = split_exp(z, &power);
    return (power - 1) + power * rest;
}

#endif
