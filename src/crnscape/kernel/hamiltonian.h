/* The Hamiltonian of a reaction network, as every solver sees it:

       H(t, x, p) = Σ_r (exp(ν_r·p) − 1) a_r(t, q),    q = offset + basis·x.

   It is written once for the type Vec of lanes.h, so a file evaluates it at one point or at four, as its LANE_COUNT
   says. The work is in stages, as solvers try many momenta at one position:

       load_points     runs the tape for a block of times and positions;
       select_point    makes one of them the current point;
       by_momentum     gives H, H_p and H_pp there, for one p;
       by_position     gives H_x, H_px and H_xx, for the same p.

   `order` is the highest derivative that is wanted. ON_PATTERN is the second, with the matrices sparse. The
   caller then clears them. */
#ifndef HAMILTONIAN_H
#define HAMILTONIAN_H
#include "lanes.h"

enum { POINTS_PER_BLOCK = BLOCK / LANE_COUNT, ON_PATTERN = 3 };

typedef struct {
    Vec H, *H_p, *H_x; /* (d) */
    Vec *H_pp;         /* (d, d): only the lower triangle is filled */
    Vec *H_px, *H_xx;  /* (d, d): H_px[i·d + j] is ∂²H/∂p_i∂x_j */
    Vec traffic;       /* Σ a_r |ν_r·p|, the size of the terms that cancel in H */
    Vec exponent;      /* the largest |ν_r·p| */

    /* Solvers do not read the rest. */
    const Network *net;
    const Sparse *pattern; /* with ON_PATTERN: the entries that each matrix holds, with sorted columns */
    Vec *tape, *q;      /* (steps, POINTS_PER_BLOCK), (species, POINTS_PER_BLOCK) */
    const Vec *column;  /* of the tape, at the current point */
    Vec *rate, *growth; /* for each slot: its total rate, and exp(±ν·p) − 1 */
    Vec *z;             /* for each channel: ν·p */
} Hamiltonian;

/* How many Vec a Hamiltonian needs, if each matrix has this many entries, and if they are dense. */
static inline long hamiltonian_size_with(const Network *net, long entries) {
    return (long)POINTS_PER_BLOCK * (net->all_steps + net->species) + 5 * net->channels + 2 * net->d + 3 * entries;
}

static inline long hamiltonian_size(const Network *net) { return hamiltonian_size_with(net, (long)net->d * net->d); }

INLINE Hamiltonian hamiltonian_with(const Network *net, long entries, Vec *space) {
    const long d = net->d;
    Hamiltonian h = {.net = net};
    h.tape = take(&space, (long)POINTS_PER_BLOCK * net->all_steps);
    h.q = take(&space, POINTS_PER_BLOCK * net->species);
    h.rate = take(&space, 2 * net->channels);
    h.growth = take(&space, 2 * net->channels);
    h.z = take(&space, net->channels);
    h.H_p = take(&space, d);
    h.H_pp = take(&space, entries);
    h.H_x = take(&space, d);
    h.H_px = take(&space, entries);
    h.H_xx = take(&space, entries);
    return h;
}

INLINE Hamiltonian hamiltonian_in(const Network *net, Vec *space) {
    return hamiltonian_with(net, (long)net->d * net->d, space);
}

INLINE Hamiltonian new_hamiltonian(const Network *net) { return hamiltonian_in(net, NEW(Vec, hamiltonian_size(net))); }

/* Where a matrix holds (i, j). What a pattern lacks goes to one spare entry after its last. */
INLINE long place_of(const Hamiltonian *h, int order, int i, int j) {
    if (order != ON_PATTERN) return i * h->net->d + j;
    const Sparse *pattern = h->pattern;
    for (int low = pattern->start[i], high = pattern->start[i + 1]; low < high;) {
        const int middle = low + (high - low) / 2;
        if (pattern->column[middle] == j) return middle;
        if (pattern->column[middle] < j) low = middle + 1;
        else high = middle;
    }
    return pattern->start[pattern->rows];
}

/* How much of the tape holds the derivatives of the rates up to this order. */
INLINE int tape_length(const Network *net, int order) {
    return order == 0 ? net->rate_steps : order == 1 ? net->slope_steps : net->all_steps;
}

/* Takes `count` ≤ POINTS_PER_BLOCK times t and positions x (count, d). `order` counts only derivatives by x. */
INLINE void load_points(Hamiltonian *h, int count, const Vec *t, const Vec *x, int order) {
    const Network *net = h->net;
    const Sparse B = net->basis;
    for (int i = 0; i < net->species; i++)
        for (int k = 0; k < count; k++) {
            Vec amount = splat(net->offset[i]);
            for (int m = B.start[i]; m < B.start[i + 1]; m++) amount += B.value[m] * x[k * net->d + B.column[m]];
            h->q[i * POINTS_PER_BLOCK + k] = amount;
        }
    interpret(tape_length(net, order), net->steps, net->values, count * LANE_COUNT, (const double *)t,
              (const double *)h->q, (double *)h->tape);
}

/* False if an amount or a rate is negative or not finite at the point, in any lane. */
INLINE int select_point(Hamiltonian *h, int point) {
    const Network *net = h->net;
    Flags valid = (Flags)(splat(0) == 0);
    h->column = h->tape + point;
    for (int i = 0; i < net->species; i++) valid &= (Flags)(h->q[i * POINTS_PER_BLOCK + point] >= 0);
    for (int c = 0; c < net->channels; c++) h->rate[2 * c] = h->rate[2 * c + 1] = splat(0);
    for (int r = 0; r < net->jumps; r++) {
        if (net->slot[r] < 0) continue;
        const Vec rate = h->column[net->rates[r] * POINTS_PER_BLOCK];
        valid &= (Flags)(rate >= 0) & (Flags)(rate < INFINITY);
        h->rate[net->slot[r]] += rate;
    }
    return all(valid);
}

/* ν·p */
INLINE Vec channel_exponent(const Network *net, int channel, const Vec *p) {
    const Sparse nu = net->nu;
    int k = nu.start[channel];
    Vec z = nu.value[k] * p[nu.column[k]];
    for (k++; k < nu.start[channel + 1]; k++) z += nu.value[k] * p[nu.column[k]];
    return z;
}

/* The largest |ν_r·p|: the norm in which a change of the momentum is small or large. */
INLINE Vec momentum_norm(const Hamiltonian *h, const Vec *p) {
    Vec most = splat(0);
    for (int c = 0; c < h->net->channels; c++) most = larger(most, magnitude(channel_exponent(h->net, c, p)));
    return most;
}

/* Each channel takes one exponential, of |ν·p|. That stays finite, so a direction whose rate is zero adds nothing. */
INLINE void by_momentum(Hamiltonian *h, const Vec *p, int order) {
    const Network *net = h->net;
    const int d = net->d, *column = net->nu.column;
    const double *nu = net->nu.value;
    Vec H = splat(0), most = splat(0), cancelling = splat(0);
    for (int i = 0; i < d; i++) {
        h->H_p[i] = splat(0);
        for (int j = 0; j <= i && order == 2; j++) h->H_pp[i * d + j] = splat(0);
    }
    /* In loops of their own, the long chains of arithmetic of several channels overlap. */
    for (int c = 0; c < net->channels; c++) {
        h->z[c] = channel_exponent(net, c, p);
        most = larger(most, magnitude(h->z[c]));
    }
    const int is_small = all((Flags)(most < SMALL_EXPONENT));
    for (int c = 0; c < net->channels; c++) {
        h->growth[2 * c] = is_small ? small_expm1(magnitude(h->z[c])) : lane_expm1(magnitude(h->z[c]));
        h->growth[2 * c + 1] = 1 / (1 + h->growth[2 * c]);
    }
    for (int c = 0; c < net->channels; c++) {
        const Vec z = h->z[c], size = magnitude(z);
        const Vec up = h->growth[2 * c], shrink = h->growth[2 * c + 1], down = -up * shrink;
        const Flags back = (Flags)(z < 0);
        const Vec forward = h->rate[2 * c], backward = h->rate[2 * c + 1];
        const Vec with = choose(back, backward, forward), against = choose(back, forward, backward);
        const Vec gain = with * up, ahead = with + gain, behind = against * shrink;
        const Vec flux = choose(back, behind - ahead, ahead - behind), noise = ahead + behind;
        h->growth[2 * c] = choose(back, down, up);
        h->growth[2 * c + 1] = choose(back, up, down);
        H += gain + against * down;
        cancelling += (with + against) * size;
        for (int k = net->nu.start[c]; k < net->nu.start[c + 1]; k++) {
            h->H_p[column[k]] += nu[k] * flux;
            for (int m = net->nu.start[c]; m <= k && order > 1; m++)
                h->H_pp[place_of(h, order, column[k], column[m])] += nu[k] * nu[m] * noise;
        }
    }
    h->H = H;
    h->traffic = cancelling;
    h->exponent = most;
}

/* Where ν·p = 0 a jump adds nothing to H_x or H_xx, even if its rate has no finite slope there, as √x at 0. */
INLINE void by_position(Hamiltonian *h, int order) {
    const Network *net = h->net;
    const int d = net->d;
    const Sparse B = net->basis, nu = net->nu;
    memset(h->H_x, 0, sizeof(Vec) * (order == 2 ? d + 2 * d * d : d)); /* the three lie one after the other */
    for (const int *e = net->gradient; e < net->gradient + 3 * net->gradient_count; e += 3) {
        const int slot = net->slot[e[0]], c = slot / 2;
        if (slot < 0) continue;
        const Vec growth = h->growth[slot], factor = slot & 1 ? -1 - growth : 1 + growth;
        for (int k = B.start[e[1]]; k < B.start[e[1] + 1]; k++) {
            const Vec slope = h->column[e[2] * POINTS_PER_BLOCK] * B.value[k], tilted = slope * factor;
            h->H_x[B.column[k]] += only((Flags)(growth != 0), slope * growth);
            for (int m = nu.start[c]; m < nu.start[c + 1] && order > 1; m++)
                h->H_px[place_of(h, order, nu.column[m], B.column[k])] += nu.value[m] * tilted;
        }
    }
    for (const int *e = net->hessian; e < net->hessian + 4 * net->hessian_count && order > 1; e += 4) {
        const int slot = net->slot[e[0]];
        if (slot < 0) continue;
        const Vec curvature = only((Flags)(h->growth[slot] != 0), h->column[e[3] * POINTS_PER_BLOCK] * h->growth[slot]);
        for (int k = B.start[e[1]]; k < B.start[e[1] + 1]; k++)
            for (int m = B.start[e[2]]; m < B.start[e[2] + 1]; m++) {
                const Vec term = curvature * (B.value[k] * B.value[m]);
                h->H_xx[place_of(h, order, B.column[k], B.column[m])] += term;
                if (e[1] != e[2]) h->H_xx[place_of(h, order, B.column[m], B.column[k])] += term;
            }
    }
}

#if LANE_COUNT > 1
/* Far from the answer, a step in p changes the exponents by about 1, and no finite ratio of rates exceeds e^710. */
enum { MAX_NEWTON = 200 };

/* The share of a Newton step in p, of this norm, that is sure to make progress on a sum of exponentials. It is the
   damping for generalised self-concordant functions (Sun and Tran-Dinh 2019). */
INLINE Vec damping(Vec norm) {
    Vec share = splat(1);
    if (any((Flags)(norm > 0.1))) EACH_LANE share[lane] = norm[lane] > 0.1 ? log1p(norm[lane]) / norm[lane] : 1;
    return share;
}
#else
/* For a pass along `points` rows of t, x and p, in order: everything at row n, with H_pp in full. False as
   select_point. */
int hamiltonian_along(Hamiltonian *h, long points, const double *t, const double *x, const double *p, long n);
#endif

#endif
