/* Momenta from motion: the two convex problems that are solved at every point of a path. */
#include "kernel.h"

/* Far from the answer, a step changes the exponents ν·p by about 1, and no finite rate ratio exceeds e^710. */
#define MAX_NEWTON 200

/* The largest change of an exponent ν·p that `step` makes. */
static double reach(const Network *net, const double *step) {
    double most = 0;
    for (int c = 0; c < net->channels; c++) {
        double z = fabs(along(net, c, step));
        if (!(z <= most)) most = z;
    }
    return most;
}

/* For a sum of exponentials, a Newton step that is shortened by log(1 + β)/β always makes progress. */
static void advance(int d, double *p, const double *step, double beta) {
    double fraction = beta > 0.1 ? log1p(beta) / beta : 1;
    for (int i = 0; i < d; i++) p[i] += fraction * step[i];
}

/* Solves H_p(p) = v at the current point, from the p that is passed in. On success p is within 1e-6 of the answer,
   relatively, `w` holds H and the factor of H_pp there, and w->a is the Newton step that remains. */
int legendre(const Network *net, Work *w, const double *v, double *p) {
    const int d = net->d;
    for (int k = 0; k < MAX_NEWTON; k++) {
        momentum_derivatives(net, w, p);
        if (!factorise(d, w->H_pp, w->factor)) return 0;
        for (int i = 0; i < d; i++) w->b[i] = v[i] - w->H_p[i];
        solve(d, w->factor, w->b, w->a);
        double beta = reach(net, w->a);
        if (!(beta < INFINITY)) return 0;
        if (beta < 1e-13 || (beta < 1e-6 && beta < 1e-6 * reach(net, p))) return 1;
        advance(d, p, w->a, beta);
    }
    return 0;
}

/* Solves H(p) = 0 and H_p(p) = Δx/Δt at the current point, by solving both exactly for the quadratic model of H,
   over and over. Returns 1/Δt, or −1 where there is no solution. */
static double lift_segment(const Network *net, Work *w, const double *dx, double *p) {
    const int d = net->d;
    for (int k = 0; k < MAX_NEWTON; k++) {
        momentum_derivatives(net, w, p);
        if (!factorise(d, w->H_pp, w->factor)) return -1;
        solve(d, w->factor, dx, w->a);
        solve(d, w->factor, w->H_p, w->b);
        double square = (dot(d, w->H_p, w->b) - 2 * w->H) / dot(d, dx, w->a), speed = square > 0 ? sqrt(square) : 0;
        for (int i = 0; i < d; i++) w->a[i] = speed * w->a[i] - w->b[i];
        double beta = reach(net, w->a);
        if (!(beta < INFINITY)) return -1;
        advance(d, p, w->a, beta);
        /* Convergence is quadratic, so what this step leaves is of the order of its square. */
        if (beta < 1e-13 || (beta < 1e-5 && beta < 1e-5 * reach(net, p))) return speed;
    }
    return -1;
}

/* The paper's lift of the curve x, which has segments + 1 points: p and dt at the middle of each segment.
   With `warm`, p holds a guess; otherwise the segments before give one.
   Returns the action Σ p·Δx, which is infinite if a segment cannot be taken. */
double lift(const Network *net, int segments, const double *x, int warm, double *p, double *dt) {
    const int d = net->d;
    Work w = work_new(net);
    double *middle = malloc(sizeof(double) * (BLOCK + 1) * d), *dx = middle + BLOCK * d, action = 0;
    for (long n = 0; n < segments && action < INFINITY; n++) {
        if (n % BLOCK == 0) {
            int count = segments - n < BLOCK ? segments - n : BLOCK;
            for (int k = 0; k < count * d; k++) middle[k] = (x[n * d + k] + x[(n + 1) * d + k]) / 2;
            load_block(net, &w, middle, count, net->rate_steps);
        }
        double *here = p + n * d, speed = -1;
        for (int i = 0; i < d; i++) {
            dx[i] = x[(n + 1) * d + i] - x[n * d + i];
            if (!warm) here[i] = n < 3 ? 0 : 3 * (here[i - d] - here[i - 2 * d]) + here[i - 3 * d];
        }
        if (select_point(net, &w, n % BLOCK) && (speed = lift_segment(net, &w, dx, here)) < 0) {
            memset(here, 0, sizeof(double) * d);
            speed = lift_segment(net, &w, dx, here);
        }
        action = speed < 0 ? INFINITY : action + dot(d, here, dx);
        dt[n] = 1 / speed;
    }
    free(middle);
    work_free(&w);
    return action;
}
