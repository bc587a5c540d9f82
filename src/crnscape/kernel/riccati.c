/* dG/dt = −(G D G + G A + Aᵀ G + B), the Hessian of the NEP along an escape, with A = H_px, D = H_pp and B = H_xx.

   Each step freezes the coefficients and is solved by repeated doubling of a tiny step, so stiffness costs only its
   logarithm. For the change of G, a stretch of time is the map  δ → Q + Eᵀ δ (I + U δ)⁻¹ E. */
#include "kernel.h"

typedef struct { double *E, *U, *Q, log_det; } Stretch;

enum { PLAIN, FIRST_TRANSPOSED, SECOND_TRANSPOSED };

/* out = keep·out + a·b */
static void product(int d, int form, const double *a, const double *b, double keep, double *restrict out) {
    for (int i = 0; i < d; i++) {
        double *restrict row = out + i * d;
        for (int j = 0; j < d; j++) row[j] = (keep ? row[j] : 0) + (form == SECOND_TRANSPOSED ? dot(d, a + i * d, b + j * d) : 0);
        for (int k = 0; k < d && form != SECOND_TRANSPOSED; k++) {
            const double factor = form == PLAIN ? a[i * d + k] : a[k * d + i];
            for (int j = 0; j < d; j++) row[j] += factor * b[k * d + j];
        }
    }
}

/* Replaces m by (I + m)⁻¹ and returns ln det(I + m), which is NaN if a pivot is negative. The matrices here are near
   the identity unless G is blowing up, so there is no pivoting. */
static double invert_near_identity(int d, double *m) {
    double det = 1;
    for (int i = 0; i < d; i++) m[i * d + i] += 1;
    for (int k = 0; k < d; k++) {
        const double pivot = m[k * d + k];
        det *= pivot > 0 ? pivot : NAN;
        m[k * d + k] = 1;
        for (int j = 0; j < d; j++) m[k * d + j] /= pivot;
        for (int i = 0; i < d; i++) {
            if (i == k) continue;
            const double factor = m[i * d + k];
            m[i * d + k] = 0;
            for (int j = 0; j < d; j++) m[i * d + j] -= factor * m[k * d + j];
        }
    }
    return log(det);
}

static void double_stretch(int d, Stretch *s, double *spare) {
    double *T = spare, *TE = T + d * d, *x = TE + d * d, *y = x + d * d;
    product(d, PLAIN, s->U, s->Q, 0, T);
    s->log_det = 2 * s->log_det + invert_near_identity(d, T);
    product(d, PLAIN, T, s->E, 0, TE);
    product(d, PLAIN, T, s->U, 0, x);
    product(d, PLAIN, s->E, x, 0, y);
    product(d, SECOND_TRANSPOSED, y, s->E, 1, s->U);
    product(d, PLAIN, s->Q, TE, 0, x);
    product(d, FIRST_TRANSPOSED, s->E, x, 1, s->Q);
    product(d, PLAIN, s->E, TE, 0, x);
    memcpy(s->E, x, sizeof(double) * d * d);
}

/* Advances G over `steps` steps of length dt, and returns ∫(tr A + ½ tr(D G)) dt, or NaN if G blows up.

   Near a saddle, an error in G along the path's velocity v grows. So after each step vᵀGv is set to `bend`, its
   known value, by adding a multiple of w·wᵀ, where w·v = 1. A row of zeros in `w` skips that. */
double riccati(int d, int steps, const double *dt, const double *As, const double *Ds, const double *Bs,
               const double *vs, const double *ws, const double *bend, double *G) {
    const int size = d * d;
    double *memory = malloc(sizeof(double) * 9 * size), *closed = memory + 3 * size, *R = closed + size, *spare = R + size, total = 0;
    Stretch s = {memory, memory + size, memory + 2 * size, 0};
    for (long n = 0; n < steps && total == total; n++) {
        const double *A = As + n * size, *D = Ds + n * size, *v = vs + n * d, *w = ws + n * d;
        memcpy(closed, A, sizeof(double) * size);
        product(d, PLAIN, D, G, 1, closed);
        memcpy(R, Bs + n * size, sizeof(double) * size);
        product(d, PLAIN, G, closed, 1, R);
        product(d, FIRST_TRANSPOSED, A, G, 1, R);
        double rate = 0;
        for (int i = 0; i < d; i++) {
            double linear = 0, square = 0;
            for (int j = 0; j < d; j++) {
                linear += fabs(closed[i * d + j]) * sqrt(D[j * d + j] / D[i * d + i]);
                square += fabs(R[i * d + j]) * sqrt(D[j * d + j] * D[i * d + i]);
            }
            rate = fmax(rate, linear + sqrt(square));
            total += dt[n] * (A[i * d + i] + closed[i * d + i]) / 2;
        }
        const int doublings = (int)fmin(60, fmax(0, ceil(log2(rate * dt[n] / 0.1))));
        const double tau = ldexp(dt[n], -doublings);

        /* The tiny step, by the midpoint rule: with T = (I + τ·closed/2)⁻¹, E = 2T − I, U = τ T D Tᵀ, Q = −τ Tᵀ R T. */
        double *T = spare, *x = spare + size;
        for (int k = 0; k < size; k++) T[k] = tau * closed[k] / 2;
        invert_near_identity(d, T);
        product(d, PLAIN, T, D, 0, x);
        product(d, SECOND_TRANSPOSED, x, T, 0, s.U);
        product(d, PLAIN, R, T, 0, x);
        product(d, FIRST_TRANSPOSED, T, x, 0, s.Q);
        for (int k = 0; k < size; k++) s.U[k] *= tau, s.Q[k] *= -tau, s.E[k] = 2 * T[k] - (k % (d + 1) == 0);
        s.log_det = dot(size, s.U, s.Q) / 2;
        product(d, PLAIN, s.U, s.Q, 0, x);
        for (int k = 0; k < size; k++) s.E[k] -= x[k] / 2;
        for (int k = 0; k < doublings; k++) double_stretch(d, &s, spare);
        total += s.log_det / 2;

        double miss = bend[n];
        for (int i = 0; i < d; i++)
            for (int j = 0; j < d; j++) {
                G[i * d + j] += (s.Q[i * d + j] + s.Q[j * d + i]) / 2;
                miss -= v[i] * G[i * d + j] * v[j];
            }
        for (int i = 0; i < d; i++)
            for (int j = 0; j < d; j++) G[i * d + j] += miss * w[i] * w[j];
    }
    free(memory);
    return total;
}
