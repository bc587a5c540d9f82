/* dG/dt = −(G D G + G A + Aᵀ G + B): the matrix Riccati equation of the quasipotential's Hessian along an escape,
   with A = H_px, D = H_pp and B = H_xx.

   The method is backward differentiation (BDF) in matrix form (Dieci, 1992), which keeps its order on a stiff equation
   whose fast directions turn. A general solver would factorise a matrix of d² rows at each step. Here a step costs a
   few d × d products. Within a step, matrices are in units of each coordinate's own noise, and their rows are padded
   with zeros to whole vectors. */
#include "lanes.h"
#include "lu.h"

/* Newton's method ends with a change that is this small against α. It converges quadratically, until rounding. */
#define SETTLED 2e-4
#define ROUNDING 1e-2 /* a change below this that no longer falls is rounding */
#define MOST_NEWTON_STEPS 30
#define A_STABLE 2 /* the highest order that damps every damped oscillation, however long its steps */
#define MOST_DOUBLINGS 50
#define FURTHEST 3.0 /* G is predicted at most this many of its last steps ahead */

typedef struct { int d, width; } Shape; /* d rows, each of `width` vectors */
#define AT(matrix, i, j) ((double *)(matrix))[(i) * s.width * LANE_COUNT + (j)]
#define EACH_VECTOR for (int k = 0; k < s.d * s.width; k++)
#define EACH_ENTRY for (int i = 0; i < s.d; i++) for (int j = 0; j < s.d; j++)

/* out = base + a·b, or with aᵀ in place of a. `base` may be NULL or `out`. Two rows at a time share the loads of b. */
INLINE void product(Shape s, int transposed, const Vec *a, const Vec *b, const Vec *base, Vec *out) {
    for (int i = 0; i < s.d; i += 2)
        for (int v = 0, next = i + (i + 1 < s.d); v < s.width; v++) {
            Vec upper = base ? base[i * s.width + v] : splat(0), lower = base ? base[next * s.width + v] : splat(0);
            for (int k = 0; k < s.d; k++) {
                upper += (transposed ? AT(a, k, i) : AT(a, i, k)) * b[k * s.width + v];
                lower += (transposed ? AT(a, k, next) : AT(a, next, k)) * b[k * s.width + v];
            }
            out[i * s.width + v] = upper, out[next * s.width + v] = lower;
        }
}

/* Gauss–Jordan with row pivoting, which destroys m. */
INLINE void invert(Shape s, Vec *m, Vec *inverse) {
    const int width = s.width;
    EACH_VECTOR inverse[k] = splat(0);
    for (int i = 0; i < s.d; i++) AT(inverse, i, i) = 1;
    for (int k = 0; k < s.d; k++) {
        int best = k;
        for (int i = k + 1; i < s.d; i++) if (fabs(AT(m, i, k)) > fabs(AT(m, best, k))) best = i;
        const double scale = 1 / AT(m, best, k);
        for (int v = 0; v < width; v++) {
            const Vec a = m[best * width + v] * scale, b = inverse[best * width + v] * scale;
            m[best * width + v] = m[k * width + v], inverse[best * width + v] = inverse[k * width + v];
            m[k * width + v] = a, inverse[k * width + v] = b;
        }
        for (int i = 0; i < s.d; i++) {
            const double factor = i == k ? 0 : AT(m, i, k);
            for (int v = 0; v < width; v++) {
                m[i * width + v] -= factor * m[k * width + v];
                inverse[i * width + v] -= factor * inverse[k * width + v];
            }
        }
    }
}

/* The largest magnitude of an entry. It is NaN if one is not finite. */
INLINE double largest(Shape s, const Vec *a) {
    Vec most = splat(0), zero = splat(0);
    EACH_VECTOR most = larger(most, magnitude(a[k])), zero += 0 * a[k];
    double result = 0;
    EACH_LANE result = most[lane] > result ? most[lane] : result;
    return result + zero[0] + zero[1] + zero[2] + zero[3];
}

INLINE void symmetrise(Shape s, Vec *a) {
    for (int i = 0; i < s.d; i++)
        for (int j = 0; j < i; j++) AT(a, i, j) = AT(a, j, i) = (AT(a, i, j) + AT(a, j, i)) / 2;
}

/* Solves X·M + Mᵀ·X = R in place of R, by Smith's method (1968), for M with eigenvalues from about `slowest` up.
   False if M has an eigenvalue with a negative real part. `spare` has two matrices. */
INLINE int lyapunov(Shape s, Vec *M, double slowest, Vec *R, Vec *spare) {
    Vec *E = spare, *x = spare + s.d * s.width;
    const double shift = sqrt(slowest * fmax(slowest, largest(s, M)));
    for (int i = 0; i < s.d; i++) AT(M, i, i) += shift;
    invert(s, M, E);
    product(s, 0, R, E, NULL, x);
    product(s, 1, E, x, NULL, R);
    EACH_VECTOR R[k] *= 2 * shift, E[k] *= -2 * shift;
    for (int i = 0; i < s.d; i++) AT(E, i, i) += 1;
    for (int doubling = 0; doubling < MOST_DOUBLINGS; doubling++) {
        if (largest(s, E) < 1e-3) return 1; /* what is left is of the order of its square */
        product(s, 0, R, E, NULL, x);
        product(s, 1, E, x, R, R);
        product(s, 0, E, E, NULL, x);
        Vec *squared = x;
        x = E, E = squared;
    }
    return 0;
}

/* Newton–Kleinman iteration for G D G + G A + Aᵀ G + known = 0, where A includes α/2 on its diagonal.
   `spare` has four matrices. */
INLINE int implicit_step(Shape s, double alpha, const Vec *A, const Vec *D, const Vec *known, Vec *G, Vec *spare) {
    Vec *M = spare, *R = M + s.d * s.width;
    double last = INFINITY;
    for (int iteration = 0; iteration < MOST_NEWTON_STEPS; iteration++) {
        product(s, 0, D, G, A, M);
        product(s, 0, G, M, known, R);
        product(s, 1, A, G, R, R);
        if (!lyapunov(s, M, alpha / 2, R, R + s.d * s.width)) return 0;
        symmetrise(s, R); /* the rest is rounding, which no step would remove */
        EACH_VECTOR G[k] -= R[k];
        const double change = largest(s, R) / alpha;
        if (change < SETTLED || (change < ROUNDING && change > last)) return 1;
        last = change;
    }
    return 0;
}

/* The derivative at t[n] of the polynomial through G[n − order], ..., G[n] is α·G[n] + Σ weight·G[n − j].
   Adds that sum to `known`, and returns α. */
INLINE double bdf_formula(int size, long n, int order, const double *t, const double *G, double *known) {
    double alpha = 0;
    for (int j = 1; j <= order; j++) {
        double weight = 1 / (t[n - j] - t[n]);
        alpha -= weight;
        for (int m = 1; m <= order; m++)
            if (m != j) weight *= (t[n] - t[n - m]) / (t[n - j] - t[n - m]);
        for (int k = 0; k < size; k++) known[k] += weight * G[(n - j) * size + k];
    }
    return alpha;
}

MULTIVERSIONED(int, integrate_riccati,
               (int d, int points, int highest, int coarse, const double *t, const double *A, const double *D,
                const double *B, double *G),
               (d, points, highest, coarse, t, A, D, B, G)) {
    const Shape s = {d, (d + LANE_COUNT - 1) / LANE_COUNT};
    const int size = d * d, padded = d * s.width;
    Vec *a = ZEROS(Vec, padded), *noises = ZEROS(Vec, padded), *known = ZEROS(Vec, padded), *g = ZEROS(Vec, padded);
    Vec *spare = ZEROS(Vec, 4 * padded);
    double *sum = NEW(double, size), *noise = NEW(double, d);
    for (long n = 1, behind = 1; n < points; n++, behind++) { /* `behind` points have passed since the last restart */
        if (t[n] == t[n - 1]) {
            memcpy(G + n * size, G + (n - 1) * size, sizeof(double) * size);
            behind = 0;
            continue;
        }
        memcpy(sum, B + n * size, sizeof(double) * size);
        const int order = n < coarse && highest > A_STABLE ? A_STABLE : highest;
        const double alpha = bdf_formula(size, n, behind < order ? behind : order, t, G, sum);
        for (int i = 0; i < d; i++) noise[i] = sqrt(D[n * size + i * d + i]);
        EACH_ENTRY {
            AT(a, i, j) = A[n * size + i * d + j] * noise[j] / noise[i] + (i == j) * alpha / 2;
            AT(noises, i, j) = D[n * size + i * d + j] / (noise[i] * noise[j]);
            AT(known, i, j) = sum[i * d + j] * noise[i] * noise[j];
        }
        /* The predictor is linear extrapolation, and if the corrector fails from there, the last G. */
        double *here = G + n * size;
        const double *last = here - size, *before = behind > 1 ? last - size : last;
        double ahead = behind > 1 ? fmin((t[n] - t[n - 1]) / (t[n - 1] - t[n - 2]), FURTHEST) : 0;
        for (;; ahead = 0) {
            EACH_VECTOR g[k] = splat(0);
            EACH_ENTRY {
                const double predicted = last[i * d + j] + ahead * (last[i * d + j] - before[i * d + j]);
                AT(g, i, j) = predicted * noise[i] * noise[j];
            }
            symmetrise(s, g);
            if (implicit_step(s, alpha, a, noises, known, g, spare)) break;
            if (!ahead) return 0;
        }
        EACH_ENTRY here[i * d + j] = AT(g, i, j) / (noise[i] * noise[j]);
    }
    return 1;
}

/* Fills G at the rising times t, given G[0], by formulas up to the order `highest`. Returns false if G blows up.
   The coefficients may jump between two equal times, where the formula starts afresh. The first `coarse` points
   take an A-stable formula. */
EXPORT(int, riccati, int d, int points, int highest, int coarse, const double *t LENGTH(points),
       const double *A LENGTH(points * d * d), const double *D LENGTH(points * d * d),
       const double *B LENGTH(points * d * d), double *G LENGTH(points * d * d)) {
    OPEN_ARENA(0);
    return integrate_riccati(d, points, highest, coarse, t, A, D, B, G);
}

/* At each point, ln(|v|/√det M) on the plane that is perpendicular to v in the norm of the noise D, or NaN unless that
   determinant is positive. It comes from M bordered by the normal D⁻¹v. False if a D is singular. */
EXPORT(int, gaussian_crossing, int d, int points, const double *M LENGTH(points * d * d),
       const double *v LENGTH(points * d), const double *D LENGTH(points * d * d), double *logs LENGTH(points)) {
    OPEN_ARENA(0);
    const int n = d + 1;
    double *noise = NEW(double, d), *normal = NEW(double, d), *weight = NEW(double, n), *matrix = NEW(double, n * n);
    int *swaps = NEW(int, n);
    for (int k = 0; k < points; k++, M += d * d, v += d, D += d * d) {
        double speed = 0, size = 0, units = 0; /* all is in units of each species' own noise */
        int is_finite = 1;
        for (int i = 0; i < d; i++) {
            noise[i] = sqrt(D[i * d + i]);
            normal[i] = v[i] / noise[i];
            weight[i] = 1;
            is_finite &= isfinite(normal[i]) && isfinite(noise[i]);
        }
        logs[k] = NAN;
        if (!is_finite) continue;
        for (int i = 0; i < d; i++)
            for (int j = 0; j < d; j++) matrix[i * d + j] = D[i * d + j] / (noise[i] * noise[j]);
        if (!lu_factorise(d, matrix, weight, swaps)) return 0;
        lu_solve(d, matrix, swaps, normal);
        for (int i = 0; i < d; i++) {
            for (int j = 0; j < d; j++) matrix[i * n + j] = M[i * d + j] * noise[i] * noise[j];
            matrix[d * n + i] = normal[i];
            matrix[i * n + d] = -normal[i];
            speed += normal[i] * v[i] / noise[i];
            units += log(noise[i]);
        }
        matrix[d * n + d] = 0;
        weight[d] = 1;
        if (!lu_factorise(n, matrix, weight, swaps)) continue;
        int is_negative = 0;
        for (int i = 0; i < n; i++) {
            is_negative ^= (swaps[i] != i) ^ (matrix[i * n + i] < 0);
            size -= log(fabs(matrix[i * n + i]));
        }
        if (!is_negative) logs[k] = log(speed) - size / 2 + units;
    }
    return 1;
}
