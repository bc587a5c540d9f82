/* The LU factorisation of a small dense matrix, for implicit steps in time. */
#ifndef LU_H
#define LU_H
#include "kernel.h"

/* P·matrix = L·U in place, with 1/U on the diagonal. A pivot is the largest entry of its column, in the `weight` of
   its row. The weights are overwritten. False if the matrix is singular or not finite. */
static inline int lu_factorise(int n, double *matrix, double *weight, int *swaps) {
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(matrix[i * n + k]) * weight[i] > fabs(matrix[best * n + k]) * weight[best]) best = i;
        swaps[k] = best;
        double *pivot = matrix + k * n;
        for (int j = 0; j < n && best != k; j++) {
            const double kept = pivot[j];
            pivot[j] = matrix[best * n + j];
            matrix[best * n + j] = kept;
        }
        weight[best] = weight[k];
        if (!(fabs(pivot[k]) > 0 && fabs(pivot[k]) < INFINITY)) return 0;
        pivot[k] = 1 / pivot[k];
        for (int i = k + 1; i < n; i++) {
            double *restrict row = matrix + i * n;
            if (row[k] == 0) continue; /* most are, as a reaction touches few species */
            const double times = row[k] *= pivot[k];
            for (int j = k + 1; j < n; j++) row[j] -= times * pivot[j];
        }
    }
    return 1;
}

static inline void lu_solve(int n, const double *factors, const int *swaps, double *x) {
    for (int i = 0; i < n; i++) {
        const double entry = x[swaps[i]];
        x[swaps[i]] = x[i];
        x[i] = entry - dot(i, factors + i * n, x);
    }
    for (int i = n - 1; i >= 0; i--)
        x[i] = (x[i] - dot(n - 1 - i, factors + i * n + i + 1, x + i + 1)) * factors[i * n + i];
}

#endif
