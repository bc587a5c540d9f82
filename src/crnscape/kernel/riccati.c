/* dG/dt = −(G D G + G A + Aᵀ G + B): the Hessian of the NEP along an escape, with A = H_px, D = H_pp and B = H_xx.

   The method is backward differentiation, which keeps its order on a stiff equation whose fast directions turn.
   A general solver would factorise a matrix of d² rows at each step. Here a step costs a few d × d products. */
#include "kernel.h"

/* out = keep·out + a·b, or with aᵀ in place of a. */
static void product(int d, int transposed, const double *a, const double *b, int keep, double *restrict out) {
    if (!keep) memset(out, 0, sizeof(double) * d * d);
    for (int i = 0; i < d; i++)
        for (int k = 0; k < d; k++) {
            const double factor = transposed ? a[k * d + i] : a[i * d + k];
            for (int j = 0; j < d; j++) out[i * d + j] += factor * b[k * d + j];
        }
}

/* Gauss–Jordan with row pivoting, which destroys m. */
static void invert(int d, double *restrict m, double *restrict inverse) {
    for (int k = 0; k < d * d; k++) inverse[k] = k % (d + 1) == 0;
    for (int k = 0; k < d; k++) {
        int best = k;
        for (int i = k + 1; i < d; i++) if (fabs(m[i * d + k]) > fabs(m[best * d + k])) best = i;
        const double scale = 1 / m[best * d + k];
        for (int j = 0; j < d; j++) {
            const double a = m[best * d + j] * scale, b = inverse[best * d + j] * scale;
            m[best * d + j] = m[k * d + j], inverse[best * d + j] = inverse[k * d + j];
            m[k * d + j] = a, inverse[k * d + j] = b;
        }
        for (int i = 0; i < d; i++) {
            const double factor = i == k ? 0 : m[i * d + k];
            for (int j = 0; j < d; j++) m[i * d + j] -= factor * m[k * d + j], inverse[i * d + j] -= factor * inverse[k * d + j];
        }
    }
}

static double largest(int count, const double *a) {
    double most = 0;
    for (int k = 0; k < count; k++) if (!(fabs(a[k]) <= most)) most = fabs(a[k]);
    return most;
}

static void symmetrise(int d, double *a) {
    for (int i = 0; i < d; i++)
        for (int j = 0; j < i; j++) a[i * d + j] = a[j * d + i] = (a[i * d + j] + a[j * d + i]) / 2;
}

/* Solves X·M + Mᵀ·X = R in place of R, by Smith's doubling, for M with eigenvalues from about `slowest` upwards.
   False if M has an eigenvalue with a negative real part. */
static int lyapunov(int d, double *M, double slowest, double *R, double *spare) {
    const int size = d * d;
    double *E = spare, *x = spare + size;
    const double shift = sqrt(slowest * fmax(slowest, largest(size, M)));
    for (int i = 0; i < d; i++) M[i * d + i] += shift;
    invert(d, M, E);
    product(d, 0, R, E, 0, x);
    product(d, 1, E, x, 0, R);
    for (int k = 0; k < size; k++) R[k] *= 2 * shift, E[k] = (k % (d + 1) == 0) - 2 * shift * E[k];
    for (int doubling = 0; doubling < 50; doubling++) {
        if (largest(size, E) < 1e-3) return 1;
        product(d, 0, R, E, 0, x);
        product(d, 1, E, x, 1, R);
        product(d, 0, E, E, 0, x);
        memcpy(E, x, sizeof(double) * size);
    }
    return 0;
}

/* Newton's method for α·G + G D G + G A + Aᵀ G + known = 0, in units of each coordinate's own noise. */
static int implicit_step(int d, double alpha, const double *A, const double *D, const double *known, double *G, double *spare) {
    const int size = d * d;
    double *M = spare, *R = M + size, *noise = R + 3 * size, last = INFINITY;
    for (int i = 0; i < d; i++) noise[i] = sqrt(D[i * d + i]);
    for (int iteration = 0; iteration < 30; iteration++) {
        memcpy(M, A, sizeof(double) * size);
        product(d, 0, D, G, 1, M);
        for (int k = 0; k < size; k++) R[k] = known[k] + alpha * G[k];
        product(d, 0, G, M, 1, R);
        product(d, 1, A, G, 1, R);
        for (int i = 0; i < d; i++) {
            for (int j = 0; j < d; j++) M[i * d + j] *= noise[j] / noise[i], R[i * d + j] *= noise[j] * noise[i];
            M[i * d + i] += alpha / 2;
        }
        if (!lyapunov(d, M, alpha / 2, R, R + size)) return 0;
        symmetrise(d, R); /* the rest is rounding, which no step would remove */
        for (int i = 0; i < d; i++)
            for (int j = 0; j < d; j++) G[i * d + j] -= R[i * d + j] / (noise[i] * noise[j]);
        /* In these units the change is a rate, and counts against α. Convergence is quadratic, until rounding. */
        const double change = largest(size, R) / alpha;
        if (change < 1e-6 || (change < 1e-2 && change > last)) return 1;
        last = change;
    }
    return 0;
}

/* Fills G at the rising times t, given G[0], by formulas up to the order `highest`. Returns false if G blows up. */
int riccati(int d, int points, int highest, const double *t, const double *A, const double *D, const double *B, double *G) {
    const int size = d * d;
    double *known = malloc(sizeof(double) * (5 * size + d));
    int going = 1;
    symmetrise(d, G);
    for (long n = 1; n < points && going; n++) {
        /* The derivative at t[n] of the polynomial through the last few G's is α·G[n] + Σ weight·G[n − j]. */
        const int order = n < highest ? n : highest;
        double alpha = 0, *here = G + n * size;
        memcpy(known, B + n * size, sizeof(double) * size);
        for (int j = 1; j <= order; j++) {
            double weight = 1 / (t[n - j] - t[n]);
            alpha -= weight;
            for (int m = 1; m <= order; m++) if (m != j) weight *= (t[n] - t[n - m]) / (t[n - j] - t[n - m]);
            for (int k = 0; k < size; k++) known[k] += weight * G[(n - j) * size + k];
        }
        memcpy(here, here - size, sizeof(double) * size);
        going = implicit_step(d, alpha, A + n * size, D + n * size, known, here, known + size);
    }
    free(known);
    return going;
}
