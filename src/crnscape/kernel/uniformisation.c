/* exp(tA) as a series in the stochastic matrix P = I + A/Λ. Uniformisation (Jensen, 1953) is a Poisson mixture of the
   powers of P. Nothing is subtracted, so small chances keep their digits. Chebyshev's polynomials need far fewer terms,
   which may cancel. The Python side is stochastic/master/propagator.py. */
#include "lanes.h"

#define FLUSHED 1e-300 /* smaller numbers become zero, as subnormal ones are slow */

/* A sparse matrix in slices of LANE_COUNT rows. Slice i has the pieces start[i] to start[i + 1]. A piece is part of a
   diagonal: it begins in the slice's first row and in `column`, which may lie up to LANE_COUNT − 1 before the first. */
STRUCT(Diagonals,
    int slices;
    const int *start LENGTH(slices + 1), *column LENGTH(start[slices]);
    const double *value LENGTH(4 * start[slices]);
);

/* Adds the term `now` to the sums, and writes the next over the one before. */
MULTIVERSIONED(int, add_term,
               (const Diagonals *m, int is_chebyshev, const double *weights, const double *now, Vec *next, Vec *sums),
               (m, is_chebyshev, weights, now, next, sums)) {
    const int slices = m->slices, *start = m->start, *column = m->column;
    const Vec *value = (const Vec *)m->value;
    const Vec end = splat(weights[0]), wait = splat(weights[1]), doubt = splat(weights[2]);
    for (int i = 0, k = 0; i < slices; i++) {
        const Vec own = ((const Vec *)now)[i];
        Vec sum = splat(0);
        for (const int stop = start[i + 1]; k < stop; k++) sum += value[k] * *(const Vec *)(now + column[k]);
        if (is_chebyshev) {
            sum += sum - next[i];
            sums[2L * slices + i] += doubt * magnitude(own);
        }
        next[i] = only(~(Flags)(magnitude(sum) < splat(FLUSHED)), sum);
        sums[i] += end * own;
        sums[slices + i] += wait * own;
    }
    return 0;
}

/* v_k is P^k·start, or else U_k(P)·start with Chebyshev's polynomials of the second kind. The three rows of `sums` gain
   Σ weights[k][0]·v_k, Σ weights[k][1]·v_k and, for Chebyshev's alone, Σ weights[k][2]·|v_k|. */
EXPORT(void, matrix_series, const Diagonals *matrix, int is_chebyshev, int terms,
       const double *weights LENGTH(3 * terms), const double *start LENGTH(4 * matrix->slices),
       double *sums LENGTH(12 * matrix->slices)) {
    OPEN_ARENA();
    const long n = (long)LANE_COUNT * matrix->slices;
    double *now = ZEROS(double, n + 2 * LANE_COUNT) + LANE_COUNT, *next = ZEROS(double, n + 2 * LANE_COUNT) + LANE_COUNT;
    copy(n, start, now);
    for (long k = 0; k < terms; k++) {
        add_term(matrix, is_chebyshev, weights + 3 * k, now, (Vec *)next, (Vec *)sums);
        double *old = now;
        now = next;
        next = old;
    }
}
