/* The LU factorisation of a small dense matrix, or of a large one with a narrow band, for implicit steps in time. */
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

/* A matrix with `band` diagonals on either side is stored by rows, with room on the right for what pivoting adds. */
static inline long band_size(int n, int band) { return (long)n * (3 * band + 1); }
static inline long band_index(int band, int i, int j) { return (long)i * 3 * band + band + j; }

/* As `lu_factorise`, but that a swap leaves the earlier columns alone, as in LAPACK's gbtrf. Row k of U ends before
   the column ends[k]. */
static inline int band_factorise(int n, int band, double *matrix, double *weight, int *swaps, int *ends) {
    for (int k = 0, end = 0; k < n; k++) {
        const int below = k + band < n ? k + band + 1 : n;
        int best = k;
        for (int i = k + 1; i < below; i++)
            if (fabs(matrix[band_index(band, i, k)]) * weight[i] > fabs(matrix[band_index(band, best, k)]) * weight[best])
                best = i;
        if (best + band >= end) end = best + band < n ? best + band + 1 : n;
        swaps[k] = best, ends[k] = end, weight[best] = weight[k];
        double *pivot = matrix + band_index(band, k, 0), *other = matrix + band_index(band, best, 0);
        for (int j = k; j < end && best != k; j++) {
            const double kept = pivot[j];
            pivot[j] = other[j];
            other[j] = kept;
        }
        if (!(fabs(pivot[k]) > 0 && fabs(pivot[k]) < INFINITY)) return 0;
        pivot[k] = 1 / pivot[k];
        for (int i = k + 1; i < below; i++) {
            double *restrict row = matrix + band_index(band, i, 0);
            if (row[k] == 0) continue;
            const double times = row[k] *= pivot[k];
            for (int j = k + 1; j < end; j++) row[j] -= times * pivot[j];
        }
    }
    return 1;
}

static inline void band_solve(int n, int band, const double *factors, const int *swaps, const int *ends, double *x) {
    for (int k = 0; k < n; k++) {
        const double entry = x[swaps[k]];
        x[swaps[k]] = x[k];
        x[k] = entry;
        for (int i = k + 1; i <= k + band && i < n; i++) x[i] -= factors[band_index(band, i, k)] * entry;
    }
    for (int k = n - 1; k >= 0; k--) {
        const double *row = factors + band_index(band, k, k);
        x[k] = (x[k] - dot(ends[k] - 1 - k, row + 1, x + k + 1)) * row[0];
    }
}

#endif
