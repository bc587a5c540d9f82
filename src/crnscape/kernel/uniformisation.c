/* Uniformisation (Jensen, 1953): exp(tA) is a Poisson mixture of the powers of the stochastic matrix I + A/Λ. Nothing
   is subtracted, so small chances keep their digits. The Python side is stochastic/master/propagator.py. */
#include "lanes.h"

#define FLUSHED 1e-300 /* smaller numbers become zero, as subnormal ones are slow */

/* A sparse matrix in slices of LANE_COUNT rows. Slice i has the pieces start[i] to start[i + 1]. A piece is part of a
   diagonal: it begins in the slice's first row and in `column`, which may lie up to LANE_COUNT − 1 before the first. */
STRUCT(Diagonals,
    int slices;
    const int *start LENGTH(slices + 1), *column LENGTH(start[slices]);
    const double *value LENGTH(4 * start[slices]);
);

MULTIVERSIONED(int, add_power,
               (const Diagonals *m, double weight, double wait, const double *now, Vec *next, Vec *end, Vec *occupation),
               (m, weight, wait, now, next, end, occupation)) {
    const int slices = m->slices, *start = m->start, *column = m->column;
    const Vec *value = (const Vec *)m->value;
    for (int i = 0, k = 0; i < slices; i++) {
        const Vec own = ((const Vec *)now)[i];
        Vec sum = splat(0);
        for (const int stop = start[i + 1]; k < stop; k++) sum += value[k] * *(const Vec *)(now + column[k]);
        next[i] = only(~(Flags)(magnitude(sum) < splat(FLUSHED)), sum);
        end[i] += splat(weight) * own;
        occupation[i] += splat(wait) * own;
    }
    return 0;
}

/* With v_k the k-th power of the matrix applied to `start`, this writes Σ weights[k]·v_k to `end`, and Σ waits[k]·v_k
   to `occupation`. */
EXPORT(void, uniformise, const Diagonals *matrix, int terms, const double *weights LENGTH(terms),
       const double *waits LENGTH(terms), const double *start LENGTH(4 * matrix->slices),
       double *end LENGTH(4 * matrix->slices), double *occupation LENGTH(4 * matrix->slices)) {
    OPEN_ARENA();
    const long n = (long)LANE_COUNT * matrix->slices;
    double *now = ZEROS(double, n + 2 * LANE_COUNT) + LANE_COUNT, *next = ZEROS(double, n + 2 * LANE_COUNT) + LANE_COUNT;
    copy(n, start, now);
    for (long i = 0; i < n; i++) end[i] = occupation[i] = 0;
    for (int k = 0; k < terms; k++) {
        add_power(matrix, weights[k], waits[k], now, (Vec *)next, (Vec *)end, (Vec *)occupation);
        double *old = now;
        now = next;
        next = old;
    }
}
