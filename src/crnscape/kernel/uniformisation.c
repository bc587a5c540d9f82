/* Uniformisation (Jensen, 1953): exp(tA) is a Poisson mixture of the powers of the stochastic matrix I + A/Λ. Nothing
   is subtracted, so small chances keep their digits. The Python side is stochastic/master/propagator.py. */
#include "kernel.h"

#define FLUSHED 1e-300 /* smaller numbers become zero, as subnormal ones are slow */

/* The matrix is `moves` plus the diagonal `stays`. With v_k its k-th power applied to `start`, this writes
   Σ weights[k]·v_k to `end`, and Σ waits[k]·v_k to `occupation`. */
EXPORT(void, uniformise, const Sparse *moves, const double *stays LENGTH(moves->rows), int terms,
       const double *weights LENGTH(terms), const double *waits LENGTH(terms), const double *start LENGTH(moves->rows),
       double *end LENGTH(moves->rows), double *occupation LENGTH(moves->rows)) {
    OPEN_ARENA();
    const int n = moves->rows, *first = moves->start, *column = moves->column;
    const double *value = moves->value;
    double *now = NEW(double, n), *next = NEW(double, n);
    copy(n, start, now);
    for (int i = 0; i < n; i++) end[i] = occupation[i] = 0;
    for (int k = 0; k < terms; k++) {
        const double weight = weights[k], wait = waits[k];
        for (int i = 0; i < n; i++) {
            end[i] += weight * now[i];
            occupation[i] += wait * now[i];
        }
        for (int i = 0; i < n && k + 1 < terms; i++) {
            double sum = stays[i] * now[i];
            for (int j = first[i]; j < first[i + 1]; j++) sum += value[j] * now[column[j]];
            next[i] = fabs(sum) < FLUSHED ? 0 : sum;
        }
        double *old = now;
        now = next;
        next = old;
    }
}
