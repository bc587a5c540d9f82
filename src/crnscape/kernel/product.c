/* BLAS takes the large products. It first copies its operands, which for a small or thin one costs more than the
   arithmetic, so those are taken here. How a product is done depends on its shape alone, and not on the threads. */
#include "product.h"

#include "threads.h"

#define SMALL 3e5 /* multiplications */
#define THIN 24   /* columns */
#define SPLITS 2  /* times that a product may be halved for threads. Each has BLAS copy an operand again. */

typedef struct { Arithmetic *how; int rows, inner, columns; Block a, b, c; int mode, splits; } Product;

INLINE void by_loops(int logs, const Product *p) {
    for (int i = 0; i < p->rows; i++)
        for (int j = 0; j < p->columns; j++) {
            double *entry = from(p->c, i, j).at, sum = p->mode & ADD_TO ? *entry : logs ? -INFINITY : 0;
            for (int k = 0; k < p->inner; k++) {
                const double factor = *(p->mode & TRANSPOSED ? from(p->a, k, i) : from(p->a, i, k)).at;
                sum = plus(logs, sum, times(logs, factor, *from(p->b, k, j).at));
            }
            *entry = sum;
        }
}

/* So many rows and vectors of c from (i, j), summed in registers. The first `done` columns are left as they are. */
INLINE void tile(const Product *p, int rows, int vectors, long i, long j, int done) {
    const long down = p->mode & TRANSPOSED ? 1 : p->a.width, along = p->mode & TRANSPOSED ? p->a.width : 1;
    const double *a = p->a.at + i * down, *b = p->b.at + j;
    Vec sums[4][2] = {{{0}}};
    for (int k = 0; k < p->inner; k++, a += along, b += p->b.width)
        for (int r = 0; r < rows; r++)
            for (int v = 0; v < vectors; v++) sums[r][v] += splat(a[r * down]) * ((const Vec *)b)[v];
    for (int r = 0; r < rows; r++)
        for (int v = 0; v < vectors; v++) {
            Vec *c = (Vec *)from(p->c, i + r, j).at + v;
            Vec sum = sums[r][v];
            if (p->mode & ADD_TO) sum += *c;
            if (done) sum = choose((Flags)((Vec){0, 1, 2, 3} < splat(done)), *c, sum);
            *c = sum;
        }
}

INLINE void strip(const Product *p, int rows, int i) {
    int j = 0;
    for (; j + 2 * LANE_COUNT <= p->columns; j += 2 * LANE_COUNT) tile(p, rows, 2, i, j, 0);
    for (; j + LANE_COUNT <= p->columns; j += LANE_COUNT) tile(p, rows, 1, i, j, 0);
    if (j < p->columns) tile(p, rows, 1, i, p->columns - LANE_COUNT, j + LANE_COUNT - p->columns);
}

/* For one column, whose entries are adjacent. It goes through `a` as that lies in memory. */
INLINE void by_vector(const Product *p) {
    const double *restrict x = p->b.at;
    double *restrict y = p->c.at;
    if (!(p->mode & ADD_TO)) clear(0, p->rows, y);
    if (p->mode & TRANSPOSED)
        for (int k = 0; k < p->inner; k++)
            for (int i = 0; i < p->rows; i++) y[i] += x[k] * *from(p->a, k, i).at;
    else
        for (int i = 0; i < p->rows; i++) {
            const double *row = from(p->a, i, 0).at;
            Vec sums = splat(0);
            double sum = y[i];
            int k = 0;
            for (; k + LANE_COUNT <= p->inner; k += LANE_COUNT) sums += *(const Vec *)(row + k) * *(const Vec *)(x + k);
            for (; k < p->inner; k++) sum += row[k] * x[k];
            y[i] = sum + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
        }
}

MULTIVERSIONED(int, multiply_in_place, (const Product *given), (given)) {
    const Product p = *given;
    if (p.columns == 1 && p.b.width == 1 && p.c.width == 1) by_vector(&p);
    else if (p.columns < LANE_COUNT) by_loops(0, &p);
    else {
        int i = 0;
        for (; i + 4 <= p.rows; i += 4) strip(&p, 4, i);
        for (; i < p.rows; i++) strip(&p, 1, i);
    }
    return 0;
}

static void run_product(void *data) {
    Product *p = data;
    const double work = (double)p->rows * p->inner * p->columns;
    if (p->splits && work > 2 * WORTH_A_FORK) {
        p->splits--;
        Product rest = *p;
        if (p->rows > p->columns) {
            rest.rows -= p->rows /= 2;
            rest.a = p->mode & TRANSPOSED ? from(p->a, 0, p->rows) : from(p->a, p->rows, 0);
            rest.c = from(p->c, p->rows, 0);
        } else {
            rest.columns -= p->columns /= 2;
            rest.b = from(p->b, 0, p->columns);
            rest.c = from(p->c, 0, p->columns);
        }
        run_both(&p->how->spare_threads, run_product, p, &rest);
    } else if (p->how->logs) by_loops(1, p);
    else if (work < SMALL || p->columns == 1 || (p->columns <= THIN && !(p->mode & TRANSPOSED))) multiply_in_place(p);
    else {
        double one = 1, kept = p->mode & ADD_TO;
        p->how->gemm("N", p->mode & TRANSPOSED ? "T" : "N", &p->columns, &p->rows, &p->inner, &one, p->b.at,
                     &p->b.width, p->a.at, &p->a.width, &kept, p->c.at, &p->c.width);
    }
}

void multiply(Arithmetic *how, int rows, int inner, int columns, Block a, Block b, Block c, int mode) {
    run_product(&(Product){how, rows, inner, columns, a, b, c, mode, SPLITS});
}
