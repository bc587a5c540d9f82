/* Hamilton's equations, integrated from the points of a path: towards its ends for Δ, and over short spans for its defect.

   The method is explicit (Dormand and Prince's pair of orders 5 and 4), as stiffness does not arise: beside each fast
   decaying mode is one that grows as fast, and ends the integration within some tens of its time constants. */
#include "kernel.h"

static const double A[6][6] = {
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double ERROR[7] = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};

/* y = (x, p), and f = (H_p, −H_x). False outside the region where the rates are defined.
   It leaves out the second derivatives, which are most of the tape and most of the work. */
static int hamilton(const Network *net, Work *w, const double *y, double *f) {
    const int d = net->d, *entries_end = net->gradient + 3 * net->gradient_count;
    const Sparse nu = net->nu, basis = net->basis;
    int steps = net->rate_steps;
    for (const int *e = net->gradient; e < entries_end; e += 3) steps = e[2] < steps ? steps : e[2] + 1;
    load_block(net, w, y, 1, steps);
    if (!select_point(net, w, 0)) return 0;
    memset(f, 0, sizeof(double) * 2 * d);
    for (int c = 0; c < net->channels; c++) {
        const double z = along(net, c, y + d), up = fabs(z) < 0.25 ? small_expm1(fabs(z)) : expm1(fabs(z)), shrink = 1 / (1 + up);
        const int with = 2 * c + (z < 0), against = with ^ 1;
        w->growth[with] = up, w->growth[against] = -up * shrink;
        const double flux = (w->rate[with] == 0 ? 0 : w->rate[with] * (1 + up)) - w->rate[against] * shrink;
        for (int k = nu.start[c]; k < nu.start[c + 1]; k++) f[nu.column[k]] += nu.value[k] * (z < 0 ? -flux : flux);
    }
    for (const int *e = net->gradient; e < entries_end; e += 3) { /* e holds a jump, a species, and the step of that slope */
        const int slot = net->slot[e[0]];
        if (slot < 0 || w->growth[slot] == 0) continue;
        for (int k = basis.start[e[1]]; k < basis.start[e[1] + 1]; k++)
            f[d + basis.column[k]] -= w->tape[e[2] * BLOCK] * basis.value[k] * w->growth[slot];
    }
    return 1;
}

/* One step of length h from y to `next`. `slopes` has seven rows, of which the first is given and the last is the slope
   at `next`. Returns the largest error as a multiple of what is `allowed` in that component. */
static double step(const Network *net, Work *w, const double *y, double h, const double *allowed, double *slopes, double *next) {
    const int n = 2 * net->d;
    for (int s = 0; s < 6; s++) {
        for (int i = 0; i < n; i++) {
            double sum = 0;
            for (int j = 0; j <= s; j++) sum += A[s][j] * slopes[j * n + i];
            next[i] = y[i] + h * sum;
        }
        if (!hamilton(net, w, next, slopes + (s + 1) * n)) return INFINITY;
    }
    double error = 0;
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < 7; j++) sum += ERROR[j] * slopes[j * n + i];
        sum = fabs(h * sum) / allowed[i];
        if (!(sum < INFINITY)) return INFINITY;
        if (sum > error) error = sum;
    }
    return error;
}

/* The usual controller for a method of order 5. */
static double step_factor(double error) { return fmin(5, fmax(0.2, 0.9 * pow(error, -0.2))); }

/* Fills rows (t, x, p) of `track`, whose first row is the start, until |t| reaches |duration| (negative: backwards),
   the rows are used up, or a component is more than 3·scale from where it began. Returns the number of rows. */
int hamilton_flow(const Network *net, double duration, double first_step, const double *scale, double tolerance, int rows, double *track) {
    const int n = 2 * net->d;
    Work w = work_new(net);
    double *slopes = malloc(sizeof(double) * 8 * n), *allowed = slopes + 7 * n, h = copysign(first_step, duration);
    for (int i = 0; i < n; i++) allowed[i] = tolerance * scale[i];
    int filled = 1, going = hamilton(net, &w, track + 1, slopes);
    for (int attempt = 0; going && filled < rows && attempt < 2 * rows; attempt++) {
        const double *last = track + (filled - 1) * (n + 1);
        double *next = track + filled * (n + 1);
        const double error = step(net, &w, last + 1, h, allowed, slopes, next + 1);
        if (error <= 1) {
            next[0] = last[0] + h;
            filled++;
            memcpy(slopes, slopes + 6 * n, sizeof(double) * n);
            going = fabs(next[0]) < fabs(duration);
            for (int i = 0; i < n; i++) going &= fabs(next[1 + i] - track[1 + i]) <= 3 * scale[i];
        }
        h *= step_factor(error);
    }
    free(slopes);
    work_free(&w);
    return filled;
}

/* ---- The defect of a stored path. docs/verification.md has the definition. ---- */

#define GROWTH 1.5    /* e-folds by which an error may grow over a span */
#define MAX_STEPS 60  /* in one span. Smooth rates need a few, and a kink in a rate law some tens. */
#define SHORTENINGS 3 /* of a span whose integration fails, each to a quarter */
#define STENCIL 8     /* the most points that an interpolation uses */

typedef struct { int points; const double *t, *x, *p; } Path;

static void multiply(int d, const double *matrix, const double *u, double *restrict out) {
    for (int i = 0; i < d; i++) out[i] = dot(d, matrix + i * d, u);
}

/* How fast an error can grow at the current point: the sizes of H_px and of √(H_pp·H_xx) in the norm of the noise.
   Power iteration finds them, from the two vectors in `guess`, which it leaves for the next point. Needs w->factor. */
static double growth_rate(int d, Work *w, double *guess) {
    double *u = guess, *v = guess + d, *a = w->a, *b = w->b, drift = 0, bend = 0;
    for (int i = 0; i < d; i++) { /* a little of every direction, so that a mode that was not there before is found */
        const double seed = (i % 2 ? -0.2 : 0.3) / (1 + 0.1 * i) / sqrt(w->H_pp[i * d + i]);
        u[i] += seed, v[i] += seed;
    }
    for (int round = 0; round < 3; round++) {
        multiply(d, w->H_pp, u, a);
        double before = dot(d, u, a);
        multiply(d, w->H_px, a, b);
        solve(d, w->factor, b, a);
        drift = dot(d, a, b) / before;
        for (int j = 0; j < d; j++) {
            u[j] = 0;
            if (drift > 0) for (int i = 0; i < d; i++) u[j] += w->H_px[i * d + j] * a[i] / (drift * sqrt(before));
        }
        multiply(d, w->H_pp, v, a);
        before = dot(d, v, a);
        multiply(d, w->H_xx, a, v);
        multiply(d, w->H_pp, v, a);
        const double after = dot(d, v, a);
        bend = sqrt(after / before);
        for (int i = 0; i < d; i++) v[i] = after > 0 ? v[i] / sqrt(after) : 0;
        if (!(drift > 0 && bend > 0) && round) break;
    }
    const double rate = sqrt(drift > 0 ? drift : 0) + sqrt(bend > 0 ? bend : 0);
    if (!(rate < INFINITY && dot(2 * d, guess, guess) < INFINITY)) memset(guess, 0, sizeof(double) * 2 * d);
    return rate;
}

/* Moves y on by the time `span`, with a first step h. False if it leaves the region where the rates are defined, or
   takes too many steps. */
static int integrate(const Network *net, Work *w, double *y, double span, double h, const double *allowed, double *slopes, double *next) {
    const int n = 2 * net->d;
    double left = span;
    for (int attempt = 0; attempt < MAX_STEPS; attempt++) {
        h = h > 0.9 * left ? left : h;
        const double error = step(net, w, y, h, allowed, slopes, next);
        if (error <= 1) {
            memcpy(y, next, sizeof(double) * n), memcpy(slopes, slopes + 6 * n, sizeof(double) * n);
            if ((left -= h) <= 0) return 1;
        }
        h *= step_factor(error);
    }
    return 0;
}

/* The action that it would take to close the gap (δx, δp) within the time `span`, under the noise D with its factor. */
static double gap_cost(int d, const double *D, const double *factor, double span, const double *gap, double *spare) {
    solve(d, factor, gap, spare);
    const double position = dot(d, gap, spare) / span;
    multiply(d, D, gap + d, spare);
    return (position + dot(d, gap + d, spare) * span) / 2;
}

/* The cost of the gap from y to the path, the time `span` after point k and before the next point. The stored points
   do not say which polynomial lies between them, so it is the least over the degrees. `spare` has 2d·STENCIL + 3d. */
static double interpolated_cost(int d, const Path *path, int k, double span, const double *y, const double *D, const double *factor, double *spare) {
    double *differences = spare, *gap = spare + 2 * d * STENCIL, times[STENCIL], product = 1, least = INFINITY;
    memcpy(gap, y, sizeof(double) * 2 * d);
    for (int m = 0, before = k - 1, after = k + 2; m < STENCIL && m < path->points; m++) {
        const int goes_back = after >= path->points || (before >= 0 && path->t[k] + span - path->t[before] < path->t[after] - path->t[k] - span);
        const long point = m < 2 ? k + m : goes_back ? before-- : after++;
        times[m] = path->t[point] - path->t[k];
        for (int i = 0; i < 2 * d; i++) { /* Newton's divided differences */
            double *row = differences + i * STENCIL;
            row[m] = i < d ? path->x[point * d + i] : path->p[point * d + i - d];
            for (int j = 0; j < m; j++) row[m] = (row[m] - row[j]) / (times[m] - times[j]);
            gap[i] -= row[m] * product;
        }
        product *= span - times[m];
        if (m) least = fmin(least, gap_cost(d, D, factor, span, gap, gap + 2 * d));
    }
    return least;
}

/* For each step from a stored point to the next, fills the `cost` of the gap that integration leaves there, and the share
   of the step that was `covered`. A span that is shorter than its step stands for the whole of it. Where nothing could
   be integrated the share is 0. `negligible` is an action that the integration's own errors should stay below. */
void path_defect(const Network *net, int points, const double *t, const double *x, const double *p, double negligible, double *cost, double *covered) {
    const int d = net->d, n = 2 * d;
    const Path path = {points, t, x, p};
    Work w = work_new(net);
    double *rate = calloc(points + n * (12 + STENCIL) + 3 * d + 2 * d * d, sizeof(double)), *guess = rate + points, *y = guess + n;
    double *next = y + n, *allowed = next + n, *slopes = allowed + n, *D = slopes + 7 * n, *factor = D + d * d, *spare = factor + d * d;
    for (int k = 0; k < points; k++) {
        if (k % BLOCK == 0) load_block(net, &w, x + (long)k * d, points - k < BLOCK ? points - k : BLOCK, net->all_steps);
        const int defined = select_point(net, &w, k % BLOCK);
        momentum_derivatives(net, &w, p + (long)k * d);
        position_derivatives(net, &w, k % BLOCK);
        rate[k] = defined && factorise(d, w.H_pp, w.factor) ? growth_rate(d, &w, guess) : INFINITY;
        for (int c = 0; c < net->channels; c++) rate[k] = fmax(rate[k], fabs(along(net, c, w.H_x))); /* of exp(ν·p) itself */
    }
    for (int k = 0, last; k < points - 1; k = last) {
        double growth = 0, span = 0, found = NAN;
        for (last = k; last < points - 1; last++)
            if (!((growth += (t[last + 1] - t[last]) * fmax(rate[last], rate[last + 1])) <= GROWTH)) break;
        span = last > k ? t[last] - t[k] : fmin(t[k + 1] - t[k], GROWTH / rate[k]);
        if (last == k) last++;
        for (int attempt = 0; attempt <= SHORTENINGS && span > 0; attempt++) {
            memcpy(y, x + (long)k * d, sizeof(double) * d), memcpy(y + d, p + (long)k * d, sizeof(double) * d);
            hamilton(net, &w, y, slopes);
            momentum_derivatives(net, &w, y + d);
            memcpy(D, w.H_pp, sizeof(double) * d * d);
            const double stretch = (t[last] - t[k]) / span, share = negligible / stretch;
            for (int i = 0; i < d; i++) {
                const double spread = D[i * d + i] * span;
                allowed[i] = sqrt(share * spread) + 1e-14 * fabs(y[i]), allowed[d + i] = sqrt(share / spread) + 1e-14 * fabs(y[d + i]);
            }
            if (integrate(net, &w, y, span, stretch > 1 ? span : span / 2, allowed, slopes, next)) {
                momentum_derivatives(net, &w, y + d);
                for (int i = 0; i < d * d; i++) D[i] = (D[i] + w.H_pp[i]) / 2;
                if (!factorise(d, D, factor)) break;
                for (int i = 0; i < d; i++) next[i] = y[i] - x[(long)last * d + i], next[d + i] = y[d + i] - p[(long)last * d + i];
                found = stretch * (stretch > 1 ? interpolated_cost(d, &path, k, span, y, D, factor, spare) : gap_cost(d, D, factor, span, next, spare));
                break;
            }
            span = last > k + 1 ? t[k + 1] - t[k] : span / 4, last = k + 1;
        }
        for (int j = k; j < last; j++) {
            cost[j] = found < INFINITY ? found / (last - k) : 0;
            covered[j] = found < INFINITY ? span / (t[last] - t[k]) : 0;
        }
    }
    free(rate);
    work_free(&w);
}
