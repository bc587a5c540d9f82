/* The momentum that goes with a velocity. */
#include "kernel.h"

/* The largest change of an exponent ν·p that `step` makes. */
static double reach(const Network *net, const double *step) {
    double most = 0;
    for (int c = 0; c < net->channels; c++) {
        double z = fabs(along(net, c, step));
        if (!(z <= most)) most = z;
    }
    return most;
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
        const double fraction = safe_fraction(beta);
        for (int i = 0; i < d; i++) p[i] += fraction * w->a[i];
    }
    return 0;
}
