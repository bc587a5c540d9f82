/* Pushes: curves along which the momentum has one direction n, so that one species climbs and the rest follow the
   rate equations. escapes/search.py makes first guesses of them.

   The strength s of p = s·n is the larger root of H = 0, at which a climb costs least, kept between two bounds. The
   curve follows ẋ = H_p by linearly implicit Euler steps, which are rough, but stable however stiff the model is. */
#define LANE_COUNT 1
#include "hamiltonian.h"
#include "lu.h"

static const double LARGEST_FALL = 0.2; /* the share of an amount that is left after one step, at least */
static const double WIDENING = 0.1;     /* the share of its way so far that an amount's stride grows by */
static const double LONGER = 2;         /* the most that a step's duration grows by */
static const double SETTLED = 0.02;     /* the relative change at which Newton's method for s ends */

/* Newton's method from above, where H is convex and rising. Leaves H and H_p at the result in `h`. */
static double strength_of(Hamiltonian *h, const double *n, double s, double gentlest, double *p) {
    for (;;) {
        for (int i = 0; i < h->net->d; i++) p[i] = s * n[i];
        by_momentum(h, p, 1);
        const double next = fmax(s - h->H / dot(h->net->d, n, h->H_p), gentlest);
        if (!(h->H > 0 && next < (1 - SETTLED) * s)) return s;
        s = next;
    }
}

/* Fills the rows of x and `costs`, of which the first are given, for as long as the cost is within the budget. */
static void push(Hamiltonian *h, const double *n, double gentlest, double strongest, const double *stride,
                 double budget, int points, double *x, double *costs, double *spare, int *swaps) {
    const int d = h->net->d;
    double *p = take(&spare, d), *room = take(&spare, d), *weight = take(&spare, d), *change = take(&spare, d);
    const double *start = x, time = 0;
    double s = gentlest, pace = 0;
    for (int k = 1; k < points && costs[k - 1] < budget; k++, x += d) {
        load_points(h, 1, &time, x, 2);
        if (!select_point(h, 0)) return;
        s = strength_of(h, n, fmin(2 * s, strongest), gentlest, p);
        by_position(h, 2);
        for (int i = 0; i < d; i++) {
            room[i] = (stride[i] + WIDENING * fabs(x[i] - start[i])) * fmin(1, sqrt(x[i] / start[i]) + 0.1);
            weight[i] = 1 / room[i];
            if (k == 1) pace = fmax(pace, fabs(h->H_p[i]) / room[i]);
        }
        for (int i = 0; i < d * d; i++) h->H_px[i] *= -1;
        /* A species that grows takes an explicit step, as an implicit one may overshoot into decay. */
        for (int i = 0; i < d; i++) h->H_px[i * d + i] = pace + fmax(h->H_px[i * d + i], 0);
        if (!lu_factorise(d, h->H_px, weight, swaps)) return;
        copy(d, h->H_p, change);
        lu_solve(d, h->H_px, swaps, change);
        double length = 0, cost = 0;
        for (int i = 0; i < d; i++) length = fmax(length, fabs(change[i]) / room[i]);
        const double share = 1 / fmax(length, 1);
        for (int i = 0; i < d; i++) {
            x[d + i] = fmax(x[i] + share * change[i], LARGEST_FALL * x[i]);
            cost += p[i] * (x[d + i] - x[i]);
        }
        costs[k] = costs[k - 1] + fmax(cost - h->H * share / pace, 0);
        pace *= fmax(length, 1 / LONGER);
    }
}

/* One push along each of the `normals`. Rows that a push does not reach are left as they are. */
EXPORT(void, pushes, const Network *net, int count, const double *normals LENGTH(count * net->d),
       const double *gentlest LENGTH(count), const double *strongest LENGTH(count),
       const double *stride LENGTH(net->d), double budget, int points, double *x LENGTH(count * points * net->d),
       double *costs LENGTH(count * points)) {
    OPEN_ARENA();
    const long d = net->d;
    Hamiltonian h = new_hamiltonian(net);
    double *spare = NEW(double, 4 * d);
    int *swaps = NEW(int, d);
    for (long k = 0; k < count; k++)
        push(&h, normals + k * d, gentlest[k], strongest[k], stride, budget, points, x + k * points * d,
             costs + k * points, spare, swaps);
}
