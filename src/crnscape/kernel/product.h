/* Products of dense blocks for the elimination, in plain numbers or in logarithms. */
#ifndef PRODUCT_H
#define PRODUCT_H
#include "lanes.h"

#define WORTH_A_FORK 3e7 /* multiplications: about a millisecond */

typedef void Gemm(char *, char *, int *, int *, int *, double *, const double *, int *, const double *, int *, double *,
                  double *, int *);

/* With `logs`, every number is held as its logarithm: slow, but with no limit on its range. */
typedef struct { int logs, spare_threads; Gemm *gemm; } Arithmetic;

INLINE double plus(int logs, double a, double b) {
    if (!logs) return a + b;
    return a == -INFINITY ? b : b == -INFINITY ? a : fmax(a, b) + log1p(exp(-fabs(a - b)));
}

INLINE double times(int logs, double a, double b) { return logs ? a + b : a * b; }

INLINE void clear(int logs, long count, double *x) {
    if (logs) for (long k = 0; k < count; k++) x[k] = -INFINITY;
    else memset(x, 0, sizeof(double) * count);
}

/* A block of a matrix that is stored by rows of this width. */
typedef struct { double *at; int width; } Block;

INLINE Block from(Block m, long row, long column) { return (Block){m.at + row * m.width + column, m.width}; }

enum { SET = 0, ADD_TO = 1, TRANSPOSED = 2 };

/* c = a·b or c += a·b, with `a` transposed or not. */
void multiply(Arithmetic *how, int rows, int inner, int columns, Block a, Block b, Block c, int mode);

#endif
