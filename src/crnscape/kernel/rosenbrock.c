/* The rate equations dq/dt = f(t, q), stiff or not, by the Rosenbrock method RODAS5 (Di Marzo, 1993): of order 5,
   L-stable, with the exact Jacobian J and no iteration. rosenbrock.py holds the Python side.

   In the form of Hairer and Wanner (Solving Ordinary Differential Equations II, section IV.7), stage s solves

       (1/(γh) − J) k_s = f(t + α_s h, q + Σ A_sj k_j) + Σ C_sj k_j / h + γ_s h ∂f/∂t.

   The step ends at the last stage's argument plus its k, which is also the estimate of the error. */
#include "lu.h"
#include "rate_equations.h"

#define STAGES 8
#define DENSE_TERMS 3
#define SIXTH -14.09640773051259, 6.925207756232704, -41.47510893210728, 2.343771018586405, 24.13215229196062
static const double GAMMA[STAGES] = {0.19, -0.18230792253337146, -0.3192318321868749, 0.3449828624725343,
                                     -0.3774175643920898};
static const double ALPHA[STAGES] = {0, 0.38, 0.3878509998321533, 0.4839718937873840, 0.4570477008819580, 1, 1, 1};
static const double A[STAGES][STAGES] = {
    {0},
    {2.0},
    {3.040894194418781, 1.041747909077569},
    {2.576417536461461, 1.622083060776640, -0.9089668560264532},
    {2.760842080225597, 1.446624659844071, -0.3036980084553738, 0.2877498600325443},
    {SIXTH},
    {SIXTH, 1},
    {SIXTH, 1, 1},
};
static const double C[STAGES][STAGES] = {
    {0},
    {-10.31323885133993},
    {-21.04823117650003, -7.234992135176716},
    {32.22751541853323, -4.943732386540191, 19.44922031041879},
    {-20.69865579590063, -8.816374604402768, 1.260436877740897, -0.7495647613787146},
    {-46.22004352711257, -17.49534862857472, -289.6389582892057, 93.60855400400906, 318.3822534212147},
    {34.20013733472935, -14.15535402717690, 57.82335640988400, 25.83362985412365, 1.408950972071624,
     -6.551835421242162},
    {42.57076742291101, -13.80770672017997, 93.98938432427124, 18.77919633714503, -31.58359187223370,
     -6.685968952921985, -5.810979938412932},
};
/* Dense output of order 4: with d_m = Σ DENSE_mj k_j, at the share s of a step from q0 to q1,
   q = (1 − s) q0 + s (q1 + (1 − s) (d_0 + s d_1 + s² d_2)). */
static const double DENSE[DENSE_TERMS][STAGES] = {
    {27.354592673333357, -6.925207756232857, 26.40037733258859, 0.5635230501052979, -4.699151156849391,
     -1.6008677469422725, -1.5306074446748028, -1.3929872940716344},
    {44.19024239501722, 0, 202.93261852171622, -35.5669339789154, -181.91095152160645, 3.4116351403665033,
     2.5793540257308067, 2.2435122582734066},
    {-44.0988150021747, 0, -181.26175034586677, 56.99302194811676, 183.21182741427398, -7.480257918273637,
     -5.792426076169686, -5.32503859794143},
};

#define MOST_REJECTIONS 60 /* in a row, by when the step has shrunk by forty decades */

/* Why the integration ended, if not at a stop. The values match `Halt` in rosenbrock.py. */
enum halt { RUNNING = -1, RESTING = -2, FAR = -3, NEGATIVE = -4, BROKEN = -5, TIME_UP = -6 };

typedef struct {
    RateTape tape;
    int n, *swaps;
    double direction;     /* of time: 1 or −1 */
    const double *inflow; /* (n,): added to f */
    double *drift, *jacobian, *by_time; /* f, J and ∂f/∂t at the start of the step */
    double *stages, *factors, *weight, *clamped, *flux;
    /* If `band` is not 0, J and its factors have only so many diagonals on either side. Species i has their row and
       column place[i]. */
    int band, *ends;
    const int *place;
    long entries; /* of J */
    double *placed;
} Stepper;

static inline long index_of(const Stepper *s, int i, int j) {
    return s->band ? band_index(s->band, s->place[i], s->place[j]) : (long)i * s->n + j;
}

/* The band of J with its species in these places, or 0 if that is too wide to pay or there are no places. */
static int band_of(const Network *net, int places, const int *place) {
    int band = 1;
    if (places != net->species) return 0;
    for (int i = 0; i < places; i++)
        if (place[i] < 0 || place[i] >= places) return 0;
    for (const int *entry = net->gradient; entry < net->gradient + 3 * net->gradient_count; entry += 3) {
        const int slot = net->slot[entry[0]];
        for (int k = slot < 0 ? 0 : net->nu.start[slot / 2]; slot >= 0 && k < net->nu.start[slot / 2 + 1]; k++) {
            const int distance = abs(place[net->nu.column[k]] - place[entry[1]]);
            if (distance > band) band = distance;
        }
    }
    return 3 * band < places ? band : 0;
}

/* f(t, q), and on request J. A step may take an amount below zero, where a root is undefined, so the laws see zero
   there. Opposite jumps cancel before they reach a species, which keeps their rounding out of the slow motion. */
static void evaluate(Stepper *s, double t, const double *q, double *f, int with_jacobian) {
    const Network *net = s->tape.net;
    const Sparse nu = net->nu;
    const double *value = s->tape.value, sign[2] = {s->direction, -s->direction};
    for (int i = 0; i < s->n; i++) s->clamped[i] = q[i] < 0 ? 0 : q[i];
    rate_tape_run(&s->tape, s->direction * t, s->clamped, with_jacobian);
    memset(s->flux, 0, sizeof(double) * net->channels);
    for (int r = 0; r < net->jumps; r++)
        if (net->slot[r] >= 0) s->flux[net->slot[r] / 2] += sign[net->slot[r] & 1] * value[net->rates[r]];
    memcpy(f, s->inflow, sizeof(double) * s->n);
    for (int c = 0; c < net->channels; c++)
        for (int k = nu.start[c]; k < nu.start[c + 1]; k++) f[nu.column[k]] += nu.value[k] * s->flux[c];
    if (!with_jacobian) return;
    memset(s->jacobian, 0, sizeof(double) * s->entries);
    for (const int *entry = net->gradient; entry < net->gradient + 3 * net->gradient_count; entry += 3) {
        const int slot = net->slot[entry[0]];
        const double slope = sign[slot & 1] * value[entry[2]];
        if (slot < 0 || !isfinite(slope)) continue; /* such as that of √x at 0 */
        for (int k = nu.start[slot / 2]; k < nu.start[slot / 2 + 1]; k++)
            s->jacobian[index_of(s, nu.column[k], entry[1])] += nu.value[k] * slope;
    }
}

/* ∂f/∂t, by a one-sided difference of second order over a small share of the step h. */
static void differentiate_in_time(Stepper *s, double t, const double *q, double h) {
    const double delta = 1e-4 * h;
    evaluate(s, t + delta, q, s->by_time, 0);
    evaluate(s, t + 2 * delta, q, s->stages, 0);
    for (int i = 0; i < s->n; i++) s->by_time[i] = (4 * s->by_time[i] - 3 * s->drift[i] - s->stages[i]) / (2 * delta);
}

/* Factorises 1/(γh) − J. Each row is weighed by the size of its terms. So the pivots never mix another species'
   rounding into a rare one, and a species that is absent for good stays exactly zero. */
static int factorise_step(Stepper *s, const double *q, double h) {
    const int n = s->n, band = s->band;
    for (long k = 0; k < s->entries; k++) s->factors[k] = -s->jacobian[k];
    for (int i = 0; i < n && band; i++) s->placed[s->place[i]] = q[i];
    const double *amounts = band ? s->placed : q;
    for (int i = 0; i < n; i++) {
        const int k = band ? s->place[i] : i;
        const int begin = band && k > band ? k - band : 0, end = band && k + band < n ? k + band + 1 : n;
        double *row = s->factors + index_of(s, i, i) - k, size = fabs(s->drift[i]) + fabs(q[i] / h);
        for (int j = begin; j < end; j++) size += fabs(row[j] * amounts[j]);
        row[k] += 1 / (GAMMA[0] * h);
        s->weight[k] = 1 / (size + 1e-200);
    }
    if (band) return band_factorise(n, band, s->factors, s->weight, s->swaps, s->ends);
    return lu_factorise(n, s->factors, s->weight, s->swaps);
}

static void solve_stage(Stepper *s, double *x) {
    if (!s->band) {
        lu_solve(s->n, s->factors, s->swaps, x);
        return;
    }
    for (int i = 0; i < s->n; i++) s->placed[s->place[i]] = x[i];
    band_solve(s->n, s->band, s->factors, s->swaps, s->ends, s->placed);
    for (int i = 0; i < s->n; i++) x[i] = s->placed[s->place[i]];
}

/* One step from q, where f and J are known, to `next`. Returns the estimate of the error, or NULL if it is singular. */
static const double *take_step(Stepper *s, double t, const double *q, double h, double *restrict next) {
    const int n = s->n;
    if (s->tape.reads_time) differentiate_in_time(s, t, q, h);
    if (!factorise_step(s, q, h)) return NULL;
    double *k = NULL;
    for (int stage = 0; stage < STAGES; stage++) {
        k = s->stages + stage * n;
        for (int i = 0; i < n; i++) {
            double sum = 0;
            for (int j = 0; j < stage; j++) sum += A[stage][j] * s->stages[j * n + i];
            next[i] = q[i] + sum;
        }
        if (stage) evaluate(s, t + ALPHA[stage] * h, next, k, 0);
        else memcpy(k, s->drift, sizeof(double) * n);
        for (int j = 0; j < stage; j++) {
            const double share = C[stage][j] / h;
            for (int i = 0; i < n; i++) k[i] += share * s->stages[j * n + i];
        }
        for (int i = 0; i < n && s->tape.reads_time; i++) k[i] += GAMMA[stage] * h * s->by_time[i];
        solve_stage(s, k);
    }
    for (int i = 0; i < n; i++) next[i] += k[i];
    return k;
}

/* Species i at the share s of the step from the amounts q to `next`, which the terms of the dense output follow. */
static inline double within_step(int n, const double *q, const double *next, int i, double s) {
    return (1 - s) * q[i] + s * (next[i] + (1 - s) * (next[n + i] + s * (next[2 * n + i] + s * next[3 * n + i])));
}

static double height(int n, const double *q, const double *next, const double *stop, double s) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += stop[2 * n + i] * (within_step(n, q, next, i, s) - stop[i]);
    return sum;
}

/* A stop is a centre, a radius and a normal for each species. With no normal, the step must end in that box.
   With one, it is a Poincaré section: the step must cross the plane through the centre upwards, within the box. */
static int arrives(int n, const double *q, const double *next, const double *stop, int has_normal) {
    double low = 0, high = 1;
    if (has_normal && !(height(n, q, next, stop, 0) < 0 && height(n, q, next, stop, 1) >= 0)) return 0;
    while (has_normal && high - low > 1e-5) {
        const double middle = (low + high) / 2;
        if (height(n, q, next, stop, middle) < 0) low = middle;
        else high = middle;
    }
    for (int i = 0; i < n; i++)
        if (!(fabs(within_step(n, q, next, i, high) - stop[i]) <= stop[n + i])) return 0;
    return 1;
}

/* Fills up to `rows` rows of `track`, whose first is the start. A row is t, the amounts, and the terms of the dense
   output of the step that ends there. The first step has the length h, or is chosen here if that is 0. The other
   arguments are those of `integrate` in rosenbrock.py. Returns the number of rows, and the stop or the `halt`. */
EXPORT(int, rosenbrock, const Network *net, int places, const int *place LENGTH(places), double direction,
       const double *inflow LENGTH(net->species),
       double tolerance, const double *floor LENGTH(net->species), const double *lowest LENGTH(net->species),
       const double *far LENGTH(net->species), double h, double stiffest, double end_time, int boxes, int stop_count,
       const double *stops LENGTH(3 * stop_count * net->species), int rows,
       double *track LENGTH(rows * (1 + 4 * net->species)), int *reason LENGTH(1)) {
    OPEN_ARENA(0);
    const int n = net->species, width = 1 + (1 + DENSE_TERMS) * n, band = band_of(net, places, place);
    const long entries = band ? band_size(n, band) : (long)n * n;
    Stepper s = {
        .tape = rate_tape_new(net), .n = n, .swaps = NEW(int, n), .direction = direction, .inflow = inflow,
        .drift = NEW(double, n), .jacobian = NEW(double, entries), .by_time = NEW(double, n),
        .stages = NEW(double, STAGES * n), .factors = NEW(double, entries), .weight = NEW(double, n),
        .clamped = NEW(double, n), .flux = NEW(double, net->channels),
        .band = band, .ends = NEW(int, n), .place = place, .entries = entries, .placed = ZEROS(double, n),
    };
    int filled = 1, rejections = 0;
    for (*reason = RUNNING; filled < rows && *reason == RUNNING;) {
        double *row = track + (long)filled * width, *next = row + 1;
        const double t = row[-width], *q = next - width;
        if (!rejections) {
            evaluate(&s, t, q, s.drift, 1);
            double fastest = 0, pace = 0;
            for (int i = 0; i < n; i++) {
                fastest = larger(fastest, fabs(s.jacobian[index_of(&s, i, i)]));
                pace = isnan(s.drift[i]) ? INFINITY : larger(pace, fabs(s.drift[i]) / (fabs(q[i]) + floor[i]));
            }
            if (h == 0) h = pace + fastest > 0 ? 0.01 / larger(fastest, pace) : 1;
            if (filled > 1 && !s.tape.reads_time && (pace == 0 || h * fastest > stiffest)) {
                *reason = RESTING;
                break;
            }
        }
        const int is_last = t + h >= end_time;
        if (is_last) h = end_time - t;
        const double *errors = take_step(&s, t, q, h, next);
        double error = errors ? 0 : INFINITY;
        for (int i = 0; errors && i < n; i++) {
            const double allowed = tolerance * (larger(fabs(q[i]), fabs(next[i])) + floor[i]);
            error = isfinite(next[i]) ? larger(error, fabs(errors[i]) / allowed) : INFINITY;
        }
        if (error <= 1) {
            row[0] = is_last ? end_time : t + h;
            memset(next + n, 0, sizeof(double) * DENSE_TERMS * n);
            for (int m = 0; m < DENSE_TERMS; m++)
                for (int j = 0; j < STAGES; j++)
                    for (int i = 0; i < n; i++) next[(1 + m) * n + i] += DENSE[m][j] * s.stages[j * n + i];
            for (int i = 0; i < n; i++) {
                /* Below its floor an amount has no correct digit, and an overshoot would lose a population for good.
                   It takes an exponential Euler step instead, which keeps it positive. */
                if (next[i] <= 0 && q[i] > 0 && q[i] < floor[i])
                    next[i] = fmin(q[i] * exp(h * s.drift[i] / q[i]), floor[i]);
                if (next[i] < lowest[i] && q[i] <= 0 && s.drift[i] < 0) *reason = NEGATIVE;
                if (next[i] > far[i]) *reason = FAR;
            }
            for (int k = 0; k < stop_count && *reason == RUNNING; k++)
                if (arrives(n, q, next, stops + 3 * n * k, k >= boxes)) *reason = k;
            if (is_last && *reason == RUNNING) *reason = TIME_UP;
            filled++;
        }
        /* The usual controller: aim a little under the tolerance, and do not grow straight after a rejection. */
        h *= fmin(rejections ? 1 : 6, fmax(0.2, 0.9 * pow(error + 1e-30, -0.2)));
        rejections = error <= 1 ? 0 : rejections + 1;
        if (*reason == RUNNING && (rejections > MOST_REJECTIONS || !(h > 0 && t + h < INFINITY))) *reason = BROKEN;
    }
    /* Only now, so that many short steps below zero add up, and the conserved totals hold meanwhile. */
    for (long k = 1; k < filled; k++)
        for (int i = 1; i <= n; i++) track[k * width + i] = larger(0, track[k * width + i]);
    return filled;
}
