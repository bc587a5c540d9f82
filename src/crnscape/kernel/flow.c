/* Hamilton's equations, integrated from the points of a path: towards its ends for Δ, and over short spans for its
   defect.

   The method is explicit (the pair of orders 5 and 4 of Dormand and Prince 1980), as stiffness does not arise: beside
   each fast decaying mode is one that grows as fast, and ends the integration within some tens of its time
   constants. */
#define LANE_COUNT 1
#include "hamiltonian.h"

static const double A[6][6] = {
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double STAGE_TIME[6] = {1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
static const double ERROR[7] = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};

/* The state is y = (x, p), with n = 2d components. */
typedef struct {
    Hamiltonian h;
    int d, n;
    double *slopes;  /* (7, n): the stages. The last is the first of the next step. */
    double *allowed; /* (n): the error of one step */
} Integrator;

static Integrator new_integrator(const Network *net) {
    const int n = 2 * net->d;
    return (Integrator){new_hamiltonian(net), net->d, n, NEW(double, 7 * n), NEW(double, n)};
}

/* f = (H_p, −H_x). False outside the region where the rates are defined. */
static int vector_field(Integrator *s, double t, const double *y, double *f) {
    load_points(&s->h, 1, &t, y, 1);
    const int valid = select_point(&s->h, 0);
    by_momentum(&s->h, y + s->d, 1);
    by_position(&s->h, 1);
    for (int i = 0; i < s->d; i++) {
        f[i] = s->h.H_p[i];
        f[s->d + i] = -s->h.H_x[i];
    }
    return valid;
}

/* One step of length h from y to `next`. Returns the largest error, as a multiple of what is allowed. */
static double step(Integrator *s, double t, const double *y, double h, double *next) {
    const int n = s->n;
    for (int stage = 0; stage < 6; stage++) {
        for (int i = 0; i < n; i++) {
            double sum = 0;
            for (int j = 0; j <= stage; j++) sum += A[stage][j] * s->slopes[j * n + i];
            next[i] = y[i] + h * sum;
        }
        if (!vector_field(s, t + STAGE_TIME[stage] * h, next, s->slopes + (stage + 1) * n)) return INFINITY;
    }
    double error = 0;
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < 7; j++) sum += ERROR[j] * s->slopes[j * n + i];
        sum = fabs(h * sum) / s->allowed[i];
        if (!(sum < INFINITY)) return INFINITY;
        if (sum > error) error = sum;
    }
    if (error <= 1) copy(n, s->slopes + 6 * n, s->slopes);
    return error;
}

/* The usual controller for a method of order 5. */
static double step_factor(double error) { return fmin(5, fmax(0.2, 0.9 * pow(error, -0.2))); }

/* Fills rows (t, x, p) of `track`, whose first row is the start, until the time |duration| has passed (backwards if it
   is negative), the rows are used up, or a component is more than 3·scale from where it began. Returns how many it
   filled. */
EXPORT(int, hamilton_flow, const Network *net, double duration, double first_step,
       const double *scale LENGTH(2 * net->d), double tolerance,
       int rows, double *track LENGTH(rows * (1 + 2 * net->d))) {
    OPEN_ARENA(0);
    if (!rows) return 0;
    Integrator s = new_integrator(net);
    const int n = s.n;
    double h = copysign(first_step, duration), elapsed = 0;
    for (int i = 0; i < n; i++) s.allowed[i] = tolerance * scale[i];
    int filled = 1, going = vector_field(&s, track[0], track + 1, s.slopes);
    for (int attempt = 0; going && filled < rows && attempt < 2 * rows; attempt++) {
        const double *last = track + (filled - 1) * (n + 1);
        double *next = track + filled * (n + 1);
        const double error = step(&s, last[0], last + 1, h, next + 1);
        if (error <= 1) {
            elapsed += h;
            next[0] = track[0] + elapsed;
            filled++;
            going = fabs(elapsed) < fabs(duration);
            for (int i = 0; i < n; i++) going &= fabs(next[1 + i] - track[1 + i]) <= 3 * scale[i];
        }
        h *= step_factor(error);
    }
    return filled;
}

/* The least Euclidean distance from the origin to the polygon through the points q, and the row at which the nearest
   side begins. */
EXPORT(double, closest_approach, int n, int rows, const double *q LENGTH(rows * n), int *row LENGTH(1)) {
    double least = INFINITY;
    *row = 0;
    for (int k = 0; k < rows; k++, q += n) {
        const double *next = k + 1 < rows ? q + n : q;
        double along = 0, length = 1e-300, square = 0;
        for (int i = 0; i < n; i++) {
            along -= q[i] * (next[i] - q[i]);
            length += (next[i] - q[i]) * (next[i] - q[i]);
        }
        along = fmin(fmax(along / length, 0), 1);
        for (int i = 0; i < n; i++) {
            const double nearest = q[i] + along * (next[i] - q[i]);
            square += nearest * nearest;
        }
        if (square < least) {
            least = square;
            *row = k;
        }
    }
    return sqrt(least);
}

/* ---- The defect of a stored path. docs/verification.md has the definition. ---- */

#define GROWTH 1.5    /* e-folds by which an error may grow over a span */
#define MAX_STEPS 60  /* in one span. Smooth rates need a few, and a kink in a rate law some tens. */
#define SHORTENINGS 3 /* of a span whose integration fails, each to a quarter */
#define STENCIL 8     /* the most points that an interpolation uses, and that a span covers if the rates read the time */
#define BESIDE 1e-14  /* the share of its time by which a step stops short of a jump of the rates */

typedef struct {
    Integrator s;
    int points;
    const double *t, *x, *p;
    const double *jumps, *last_jump; /* the times at which the rates jump: the next one, and past the last */
    double *y, *gap;         /* (2d): where the integration is, and its distance from the path */
    double *noise, *factor;  /* (d, d): H_pp, and its LDLᵀ factor */
    double *differences;     /* (2d, STENCIL) */
    double *a, *b, *iterate; /* (d), (d), (2d): scratch, and the vectors of the power iteration */
} Defect;

static void multiply(int d, const double *matrix, const double *u, double *restrict out) {
    for (int i = 0; i < d; i++) out[i] = dot(d, matrix + i * d, u);
}

/* How fast an error can grow at the current point: the sizes of H_px and of √(H_pp·H_xx) in the norm of the noise.
   Power iteration finds them, from the vectors that it left at the point before. */
static double growth_rate(Defect *w) {
    const int d = w->s.d;
    const Hamiltonian *h = &w->s.h;
    if (!factorise(d, h->H_pp, w->factor)) return INFINITY;
    double *u = w->iterate, *v = u + d, *a = w->a, *b = w->b, drift = 0, bend = 0;
    for (int i = 0; i < d; i++) { /* a little of every direction, so that a mode that was not there before is found */
        const double seed = (i % 2 ? -0.2 : 0.3) / (1 + 0.1 * i) / sqrt(h->H_pp[i * d + i]);
        u[i] += seed;
        v[i] += seed;
    }
    for (int round = 0; round < 3; round++) {
        multiply(d, h->H_pp, u, a);
        double before = dot(d, u, a);
        multiply(d, h->H_px, a, b);
        solve(d, w->factor, b, a);
        drift = dot(d, a, b) / before;
        for (int j = 0; j < d; j++) {
            u[j] = 0;
            for (int i = 0; i < d && drift > 0; i++) u[j] += h->H_px[i * d + j] * a[i] / (drift * sqrt(before));
        }
        multiply(d, h->H_pp, v, a);
        before = dot(d, v, a);
        multiply(d, h->H_xx, a, v);
        multiply(d, h->H_pp, v, a);
        const double after = dot(d, v, a);
        bend = sqrt(after / before);
        for (int i = 0; i < d; i++) v[i] = after > 0 ? v[i] / sqrt(after) : 0;
        if (!(drift > 0 && bend > 0) && round) break;
    }
    const double rate = sqrt(drift > 0 ? drift : 0) + sqrt(bend > 0 ? bend : 0);
    if (!(rate < INFINITY && dot(2 * d, u, u) < INFINITY)) memset(u, 0, sizeof(double) * 2 * d);
    return rate;
}

/* Moves y on from the time t by `span`, with a first step h. False if it leaves the region where the rates are defined,
   or takes too many steps. */
static int integrate(Defect *w, double t, double span, double h) {
    double left = span;
    for (int attempt = 0; attempt < MAX_STEPS; attempt++) {
        if (h > 0.9 * left) h = left;
        const double error = step(&w->s, t + (span - left), w->y, h, w->gap);
        if (error <= 1) {
            copy(w->s.n, w->gap, w->y);
            left -= h;
            if (left <= 0) return 1;
        }
        h *= step_factor(error);
    }
    return 0;
}

/* The same, but no step crosses a jump of the rates. */
static int integrate_across_jumps(Defect *w, double t, double span, double h) {
    while (w->jumps < w->last_jump && *w->jumps <= t) w->jumps++;
    for (const double *jump = w->jumps; jump < w->last_jump && *jump < t + span; jump++) {
        if (!integrate(w, t, (*jump - t) - BESIDE * fabs(*jump), h)) return 0;
        span -= *jump - t;
        t = *jump;
        if (!vector_field(&w->s, t, w->y, w->s.slopes)) return 0;
    }
    return integrate(w, t, span, h);
}

/* The action that it would take to close the gap (δx, δp) within the time `span`. */
static double gap_cost(Defect *w, double span) {
    const int d = w->s.d;
    solve(d, w->factor, w->gap, w->a);
    multiply(d, w->noise, w->gap + d, w->b);
    return (dot(d, w->gap, w->a) / span + dot(d, w->gap + d, w->b) * span) / 2;
}

/* Component i of the stored y at a point. */
static double stored(const Defect *w, long point, int i) {
    const int d = w->s.d;
    return i < d ? w->x[point * d + i] : w->p[point * d + i - d];
}

/* The cost of the gap from y to the path, the time `span` after point k and before the next point. The stored points
   do not say which polynomial lies between them, so it is the least over the degrees. */
static double interpolated_cost(Defect *w, int k, double span) {
    const double *t = w->t;
    double times[STENCIL], product = 1, least = INFINITY;
    copy(w->s.n, w->y, w->gap);
    for (int m = 0, before = k - 1, after = k + 2; m < STENCIL && m < w->points; m++) {
        const int goes_back = after >= w->points || (before >= 0 && t[k] + span - t[before] < t[after] - t[k] - span);
        const long point = m < 2 ? k + m : goes_back ? before-- : after++;
        times[m] = t[point] - t[k];
        for (int i = 0; i < w->s.n; i++) { /* Newton's divided differences */
            double *row = w->differences + i * STENCIL;
            row[m] = stored(w, point, i);
            for (int j = 0; j < m; j++) row[m] = (row[m] - row[j]) / (times[m] - times[j]);
            w->gap[i] -= row[m] * product;
        }
        product *= span - times[m];
        if (m) least = fmin(least, gap_cost(w, span));
    }
    return least;
}

/* Integrates for the time `span` from point k. Sets `cost` to that of the gap, scaled up to the whole way to the point
   `last`. False if the integration fails. */
static int shoot(Defect *w, int k, int last, double span, double negligible, double *cost) {
    Integrator *s = &w->s;
    const int d = s->d;
    const double stretch = (w->t[last] - w->t[k]) / span, share = negligible / stretch;
    for (int i = 0; i < s->n; i++) w->y[i] = stored(w, k, i);
    if (!vector_field(s, w->t[k], w->y, s->slopes)) return 0;
    by_momentum(&s->h, w->y + d, 2);
    copy(d * d, s->h.H_pp, w->noise);
    for (int i = 0; i < d; i++) {
        const double spread = w->noise[i * d + i] * span;
        s->allowed[i] = sqrt(share * spread) + 1e-14 * fabs(w->y[i]);
        s->allowed[d + i] = sqrt(share / spread) + 1e-14 * fabs(w->y[d + i]);
    }
    if (!integrate_across_jumps(w, w->t[k], span, stretch > 1 ? span : span / 2)) return 0;
    by_momentum(&s->h, w->y + d, 2);
    for (int i = 0; i < d; i++)
        for (int j = 0; j <= i; j++) w->noise[i * d + j] = (w->noise[i * d + j] + s->h.H_pp[i * d + j]) / 2;
    mirror_lower_triangle(d, w->noise);
    for (int i = 0; i < s->n; i++) w->gap[i] = w->y[i] - stored(w, last, i);
    if (factorise(d, w->noise, w->factor))
        *cost = stretch * (stretch > 1 ? interpolated_cost(w, k, span) : gap_cost(w, span));
    return 1;
}

/* Multiple shooting along the path. For each step from a stored point to the next, fills the `cost` of the gap that
   integration leaves there, and the share of the step that was `covered`. A span that is shorter than its step stands
   for the whole of it. Where nothing could be integrated the share is 0. `negligible` is an action that the
   integration's own errors should stay below. The rates may jump at the rising times `jumps`. */
EXPORT(void, path_defect, const Network *net, int points, const double *t LENGTH(points),
       const double *x LENGTH(points * net->d), const double *p LENGTH(points * net->d), double negligible,
       int jump_count, const double *jumps LENGTH(jump_count),
       double *cost LENGTH(points - 1), double *covered LENGTH(points - 1)) {
    OPEN_ARENA();
    const int d = net->d;
    Defect w = {
        .s = new_integrator(net), .points = points, .t = t, .x = x, .p = p,
        .jumps = jumps, .last_jump = jumps + jump_count,
        .y = NEW(double, 2 * d), .gap = NEW(double, 2 * d), .noise = NEW(double, d * d), .factor = NEW(double, d * d),
        .differences = NEW(double, 2 * d * STENCIL), .a = NEW(double, d), .b = NEW(double, d),
        .iterate = ZEROS(double, 2 * d),
    };
    double *rate = NEW(double, points);
    int longest = points;
    for (int s = 0; s < net->rate_steps; s++)
        if (net->steps[3 * s] == TIME) longest = STENCIL;
    for (int k = 0; k < points; k++) {
        rate[k] = hamiltonian_along(&w.s.h, points, t, x, p, k) ? growth_rate(&w) : INFINITY;
        rate[k] = fmax(rate[k], momentum_norm(&w.s.h, w.s.h.H_x)); /* the rate at which exp(ν·p) itself changes */
    }
    for (int k = 0, last; k < points - 1; k = last) {
        double growth = 0, found = NAN;
        for (last = k; last < points - 1 && last - k < longest; last++) {
            growth += (t[last + 1] - t[last]) * fmax(rate[last], rate[last + 1]);
            if (!(growth <= GROWTH)) break;
        }
        double span = last > k ? t[last] - t[k] : fmin(t[k + 1] - t[k], GROWTH / rate[k]);
        if (last == k) last++;
        for (int attempt = 0; attempt <= SHORTENINGS && span > 0; attempt++) {
            if (shoot(&w, k, last, span, negligible, &found)) break;
            span = last > k + 1 ? t[k + 1] - t[k] : span / 4;
            last = k + 1;
        }
        for (int j = k; j < last; j++) {
            cost[j] = found < INFINITY ? found / (last - k) : 0;
            covered[j] = found < INFINITY ? span / (t[last] - t[k]) : 0;
        }
    }
}
