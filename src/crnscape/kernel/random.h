/* The random numbers of the simulator. */
#ifndef RANDOM_H
#define RANDOM_H
#include "kernel.h"

/* The state of the random numbers, and the events that may still be made. */
STRUCT(Stream, uint64_t random[4]; double events;);

/* xoshiro256+ (Blackman and Vigna, 2021), from 0 to below 1. */
static inline double uniform(Stream *stream) {
    uint64_t *s = stream->random;
    const uint64_t result = s[0] + s[3], shifted = s[1] << 17;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = s[3] << 45 | s[3] >> 19;
    return (int64_t)(result >> 11) * 0x1p-53;
}

/* For a shape of at least 1 (Marsaglia and Tsang, 2000), with Box and Muller's normal numbers. */
static inline double gamma_variate(Stream *stream, double shape) {
    const double d = shape - 1.0 / 3;
    for (;;) {
        const double radius = sqrt(-2 * log(1 - uniform(stream)));
        const double x = radius * cos(6.283185307179586 * uniform(stream)), w = x / sqrt(9 * d);
        const double excess = w * (3 + w * (3 + w)); /* (1 + w)³ − 1 */
        if (w > -1 && log(1 - uniform(stream)) < x * x / 2 + d * (log1p(excess) - excess)) return d * (1 + excess);
    }
}

/* How many of n uniform numbers lie below p. Their median is a beta variate, and settles half of them at once. */
static inline double binomial(Stream *stream, double n, double p) {
    double count = 0;
    while (n > 32 && p > 0 && p < 1) {
        const double rank = 1 + floor(n / 2), below = gamma_variate(stream, rank);
        const double median = below / (below + gamma_variate(stream, n + 1 - rank));
        count += median < p ? rank : 0;
        n = median < p ? n - rank : rank - 1;
        p = median < p ? (p - median) / (1 - median) : p / median;
    }
    if (!(p > 0 && p < 1)) return count + (p >= 1 ? n : 0);
    for (; n > 0; n--) count += uniform(stream) < p;
    return count;
}

#endif
