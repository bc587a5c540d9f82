/* See cholesky.h. */
#include "cholesky.h"

/* The penalty on sliding is at most this share of an element's stiffness, so that one at rest can begin to move. */
static const double MOST_SLIDE = 1e-2;
static const double ROUNDING = 1e-13; /* of the diagonal: keeps a semidefinite matrix from rounding to indefinite */

/* Column j of an element's factor, or past the inner unknowns of what their elimination leaves, from the matrix A. */
INLINE int eliminate_column(const Mesh *mesh, int j, const Vec *A, Vec shift, Vec *L) {
    const int known = j < mesh->inner ? j : mesh->inner;
    const Vec *pivot_row = L + row_start(j);
    Vec pivot = A[row_start(j) + j] - lane_dot(known, pivot_row, pivot_row), scale = splat(1);
    if (j < mesh->inner) {
        pivot += shift;
        if (!all((Flags)(pivot > 0) & (Flags)(pivot < INFINITY))) return 0;
        pivot = scale = 1 / square_root(pivot);
    }
    L[row_start(j) + j] = pivot;
    int i = j + 1;
    long a = row_start(i);
    for (; i + 3 < mesh->order; i += 4) { /* four sums at once keep the processor busy */
        const long b = a + i + 1, c = b + i + 2, e = c + i + 3;
        Vec first = A[a + j], second = A[b + j], third = A[c + j], fourth = A[e + j];
        for (int k = 0; k < known; k++) {
            const Vec t = pivot_row[k];
            first -= L[a + k] * t;
            second -= L[b + k] * t;
            third -= L[c + k] * t;
            fourth -= L[e + k] * t;
        }
        L[a + j] = first * scale;
        L[b + j] = second * scale;
        L[c + j] = third * scale;
        L[e + j] = fourth * scale;
        a = e + i + 4;
    }
    for (; i < mesh->order; a += ++i) L[a + j] = (A[a + j] - lane_dot(known, L + a, pivot_row)) * scale;
    return 1;
}

static inline int is_held(const Mesh *mesh, const int *free, int joint, int i) {
    return joint == 0 || (joint == mesh->elements && !free[i]);
}

static int factor_joints(const Mesh *mesh, const Matrix *matrix, double *joints) {
    const int d = mesh->d, width = 2 * d;
    for (long e = 1; e <= mesh->elements; e++) {
        double *block = joints + e * d * width;
        const double *before = block - d * width + d;
        for (int i = 0; i < d; i++) {
            double *row = block + i * width;
            if (is_held(mesh, matrix->free, e, i)) { /* with 1/pivot = 0 it stays out of everything */
                memset(row, 0, sizeof(double) * width);
                continue;
            }
            const double link = matrix->linked[i] ? matrix->link : 0;
            row[i] -= link;
            row[d + i] += matrix->shifts[e * mesh->stride + i] + (e < mesh->elements ? 2 : 1) * link;
            for (int j = 0; j < d; j++)
                row[j] = e == 1 ? 0 : (row[j] - dot(j, row, before + j * width)) * before[j * width + j];
            for (int j = 0; j < i; j++)
                row[d + j] = (row[d + j] - dot(d + j, row, block + j * width)) * block[j * width + d + j];
            const double pivot = row[d + i] - dot(d + i, row, row);
            if (!(pivot > 0 && pivot < INFINITY)) return 0;
            row[d + i] = 1 / sqrt(pivot);
        }
    }
    return 1;
}

/* False if the matrix is not positive definite. */
MULTIVERSIONED(int, factor_matrix, (Mesh *mesh, const Matrix *matrix, Factor *factor), (mesh, matrix, factor)) {
    const int d = mesh->d, inner = mesh->inner, width = 2 * d;
    memset(factor->joints, 0, sizeof(double) * (mesh->elements + 1) * d * width);
    factor->free = matrix->free;
    for (long batch = 0; batch < mesh->batches; batch++) {
        const Vec *A = matrix->full + batch * mesh->entries;
        Vec *L = factor->elements + batch * mesh->entries, *shifts = mesh->scratch;
        mesh->work += mesh->entries * (0.7 * mesh->order + 8) + 30 * d * d * d;
        if (!is_unmodified(matrix)) {
            Vec cost = splat(0);
            for (int k = 0; k < mesh->nodes; k++) cost += matrix->terms[2 * (batch * mesh->nodes + k)];
            const Vec theta = only((Flags)(magnitude(cost) >= matrix->cheap), splat(matrix->theta));
            const Vec *squares = matrix->squares + batch * mesh->entries;
            for (int k = 0; k < mesh->entries; k++) L[k] = squares[k] + theta * (A[k] - squares[k]);
            for (int r = 0; r < mesh->order; r++) L[row_start(r) + r] += ROUNDING * squares[row_start(r) + r];
            A = L;
        }
        gather(mesh, batch, matrix->shifts, shifts);
        for (int j = 0; j < mesh->order; j++)
            if (!eliminate_column(mesh, j, A, shifts[j], L)) return 0;
        const Vec *along = matrix->slides + batch * (d + 1), most = MOST_SLIDE * along[d];
        const Vec slide = only((Flags)(most > 0), most * matrix->slide / (most + matrix->slide));
        for (int i = 0; i < d; i++)
            for (int j = 0; j <= i; j++) L[row_start(inner + i) + inner + j] += slide * along[i] * along[j];
        for (int lane = 0; lane < lanes_used(mesh, batch); lane++) {
            double *left = factor->joints + (batch * LANE_COUNT + lane) * d * width, *right = left + d * width;
            for (int i = 0; i < d; i++) {
                const Vec *upper = L + row_start(inner + i) + inner, *lower = L + row_start(inner + d + i) + inner;
                for (int j = 0; j <= i; j++) left[i * width + d + j] += upper[j][lane];
                for (int j = 0; j <= d + i; j++) right[i * width + j] = lower[j][lane];
            }
        }
    }
    return factor_joints(mesh, matrix, factor->joints);
}

static void solve_joints(const Mesh *mesh, const double *joints, double *vector) {
    const int d = mesh->d, width = 2 * d;
    memset(vector, 0, sizeof(double) * d);
    for (long e = 1; e <= mesh->elements; e++) {
        double *x = vector + e * mesh->stride;
        for (int i = 0; i < d; i++) {
            const double *row = joints + (e * d + i) * width;
            x[i] = (x[i] - dot(d, row, x - mesh->stride) - dot(i, row + d, x)) * row[d + i];
        }
    }
    for (long e = mesh->elements; e > 0; e--) {
        double *x = vector + e * mesh->stride, *before = x - mesh->stride;
        for (int i = d - 1; i >= 0; i--) {
            const double *row = joints + (e * d + i) * width, value = x[i] *= row[d + i];
            for (int j = 0; j < i; j++) x[j] -= row[d + j] * value;
            for (int j = 0; j < d; j++) before[j] -= row[j] * value;
        }
    }
}

INLINE void store_inner(const Mesh *mesh, int batch, const Vec *local, double *z) {
    for (int lane = 0; lane < lanes_used(mesh, batch); lane++) {
        double *to = z + (long)(batch * LANE_COUNT + lane) * mesh->stride;
        for (int r = 0; r < mesh->inner; r++) to[mesh->place[r]] = local[r][lane];
    }
}

/* Multiplies a vector in the layout of z by the inverse of the matrix. What is held comes out as zero. */
MULTIVERSIONED(void, solve_with, (Mesh *mesh, const Factor *factor, double *vector), (mesh, factor, vector)) {
    const int inner = mesh->inner;
    Vec *x = mesh->scratch;
    for (long batch = 0; batch < mesh->batches; batch++) {
        const Vec *row = factor->elements + batch * mesh->entries;
        gather(mesh, batch, vector, x);
        for (int r = 0; r < mesh->order; row += ++r) {
            if (r < inner) x[r] = (x[r] - lane_dot(r, row, x)) * row[r];
            else x[r] = -lane_dot(inner, row, x);
        }
        store_inner(mesh, batch, x, vector);
        scatter(mesh, batch, x, inner, mesh->order, vector);
    }
    solve_joints(mesh, factor->joints, vector);
    for (long batch = 0; batch < mesh->batches; batch++) {
        gather(mesh, batch, vector, x);
        for (int r = mesh->order - 1; r >= 0; r--) {
            const Vec *row = factor->elements + batch * mesh->entries + row_start(r);
            const Vec value = r < inner ? x[r] *= row[r] : x[r];
            for (int k = 0; k < r && k < inner; k++) x[k] -= row[k] * value;
        }
        store_inner(mesh, batch, x, vector);
    }
    mesh->work += (double)mesh->batches * (6 * mesh->entries + 60 * mesh->d * mesh->d);
}

/* result = (squares − full)·vector: the part of the matrix that can make it indefinite, with its sign turned. */
void apply_indefinite(Mesh *mesh, const Matrix *matrix, const double *vector, double *result) {
    Vec *x = mesh->scratch, *y = x + mesh->order;
    memset(result, 0, sizeof(double) * mesh->unknowns);
    for (long batch = 0, k = 0; batch < mesh->batches; batch++) {
        gather(mesh, batch, vector, x);
        for (int r = 0; r < mesh->order; r++) {
            y[r] = splat(0);
            for (int c = 0; c <= r; c++, k++) {
                const Vec part = matrix->squares[k] - matrix->full[k];
                y[r] += part * x[c];
                if (c < r) y[c] += part * x[r];
            }
        }
        scatter(mesh, batch, y, 0, mesh->order, result);
    }
    mesh->work += (double)mesh->batches * 12 * mesh->entries;
}
