/* The rate equations in time, by Di Marzo's Rosenbrock method RODAS5: of order 5, L-stable, and with no iteration.

   Stage s solves (1/(γh) − J) k_s = f(q + Σ A_sj k_j) + Σ C_sj k_j / h. The step ends at the last stage's argument plus
   its k, which is also the estimate of the error. fixed_points/flow/integrate.py holds the Python side. */
#include "rate_equations.h"

#define STAGES 8
#define SIXTH -14.09640773051259, 6.925207756232704, -41.47510893210728, 2.343771018586405, 24.13215229196062
static const double GAMMA = 0.19;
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
    {34.20013733472935, -14.15535402717690, 57.82335640988400, 25.83362985412365, 1.408950972071624, -6.551835421242162},
    {42.57076742291101, -13.80770672017997, 93.98938432427124, 18.77919633714503, -31.58359187223370, -6.685968952921985,
     -5.810979938412932},
};

enum stop { OUT_OF_ROWS, FINISHED, LEFT_BOX, FAILED }; /* as `Stop` in Python */

typedef struct {
    RateTape tape;
    const double *inflow;
    double *stages, *jacobian, *factors, *clamped, *weight, *flux;
    int *swaps;
} Stepper;

static Stepper stepper_new(const Network *net, const double *inflow) {
    const int n = net->species;
    Stepper s = {.tape = rate_tape_new(net), .inflow = inflow, .swaps = malloc(sizeof(int) * (n + 1))};
    s.stages = malloc(sizeof(double) * ((STAGES + 2 + 2 * n) * n + net->channels + 1));
    s.jacobian = s.stages + STAGES * n, s.factors = s.jacobian + n * n;
    s.clamped = s.factors + n * n, s.weight = s.clamped + n, s.flux = s.weight + n;
    return s;
}

static void stepper_free(Stepper *s) { rate_tape_free(&s->tape), free(s->stages), free(s->swaps); }

/* f(q), and on request its Jacobian. Rounding may take an amount below zero, where a root is undefined, so the laws see
   zero there. Opposite jumps cancel before they reach a species, which keeps their rounding out of the slow motion. */
static void evaluate(Stepper *s, const double *q, double *f, int with_jacobian) {
    const Network *net = s->tape.net;
    const Sparse nu = net->nu;
    const int n = net->species;
    for (int i = 0; i < n; i++) s->clamped[i] = q[i] < 0 ? 0 : q[i], f[i] = s->inflow[i];
    rate_tape_run(&s->tape, s->clamped, with_jacobian);
    memset(s->flux, 0, sizeof(double) * net->channels);
    for (int r = 0; r < net->jumps; r++)
        if (net->slot[r] >= 0) s->flux[net->slot[r] / 2] += (net->slot[r] & 1 ? -1 : 1) * s->tape.value[net->rates[r]];
    for (int c = 0; c < net->channels; c++)
        for (int k = nu.start[c]; k < nu.start[c + 1]; k++) f[nu.column[k]] += nu.value[k] * s->flux[c];
    if (!with_jacobian) return;
    memset(s->jacobian, 0, sizeof(double) * n * n);
    for (const int *e = net->gradient; e < net->gradient + 3 * net->gradient_count; e += 3) {
        const int slot = net->slot[e[0]];
        const double slope = (slot & 1 ? -1 : 1) * s->tape.value[e[2]];
        if (slot < 0 || !isfinite(slope)) continue; /* the slope of √x at 0 */
        for (int k = nu.start[slot / 2]; k < nu.start[slot / 2 + 1]; k++) s->jacobian[nu.column[k] * n + e[1]] += nu.value[k] * slope;
    }
}

/* One step of length h from q to `next`. Returns the estimate of each species' error, or NULL if the step is singular. */
static const double *take_step(Stepper *s, const double *q, double h, double *next) {
    const int n = s->tape.net->species;
    evaluate(s, q, s->stages, 1);
    for (int i = 0; i < n; i++) {
        /* Each row is weighed by the size of its terms. So the pivots never mix another species' rounding into a rare
           one, and a species that is absent for good stays exactly zero. */
        double *row = s->factors + i * n, size = fabs(s->stages[i]) + fabs(q[i] / h);
        for (int j = 0; j < n; j++) row[j] = -s->jacobian[i * n + j], size += fabs(row[j] * q[j]);
        row[i] += 1 / (GAMMA * h);
        s->weight[i] = 1 / (size + 1e-200);
    }
    if (!lu_factorise(n, s->factors, s->weight, s->swaps)) return NULL;
    double *k = s->stages;
    lu_solve(n, s->factors, s->swaps, k);
    for (int stage = 1; stage < STAGES; stage++) {
        k += n;
        for (int i = 0; i < n; i++) {
            double sum = 0;
            for (int j = 0; j < stage; j++) sum += A[stage][j] * s->stages[j * n + i];
            next[i] = q[i] + sum;
        }
        evaluate(s, next, k, 0);
        for (int j = 0; j < stage; j++) {
            const double share = C[stage][j] / h;
            for (int i = 0; i < n; i++) k[i] += share * s->stages[j * n + i];
        }
        lu_solve(n, s->factors, s->swaps, k);
    }
    for (int i = 0; i < n; i++) next[i] += k[i];
    return k;
}

/* Fills t and q, whose first rows are the start, until t reaches `end`, the rows are used up, or q leaves the box from
   `lower` to `upper`. *step is the first step to try, with the sign of time, and becomes the next one; *rows becomes the
   number that are filled. Each step's error is below tolerance·(|q| + floor). */
int integrate_rates(const Network *net, const double *inflow, const double *floor, const double *lower, const double *upper,
                    double tolerance, double end, double *step, int *rows, double *t, double *q) {
    const int n = net->species, most_refusals = 60; /* in a row, by when the step has shrunk by forty decades */
    Stepper s = stepper_new(net, inflow);
    int filled = 1, refusals = 0, stop = OUT_OF_ROWS;
    while (stop == OUT_OF_ROWS && filled < *rows) {
        const double left = end - t[filled - 1], *last = q + (long)(filled - 1) * n;
        const int is_last = fabs(left) <= fabs(*step);
        const double h = is_last ? left : *step;
        double *next = q + (long)filled * n;
        const double *errors = take_step(&s, last, h, next);
        double error = errors ? 0 : INFINITY;
        for (int i = 0; errors && i < n; i++) {
            const double share = fabs(errors[i]) / (tolerance * (larger(fabs(last[i]), fabs(next[i])) + floor[i]));
            error = isfinite(next[i]) ? larger(error, share) : INFINITY;
        }
        *step = h * fmin(refusals ? 1 : 6, fmax(0.2, 0.9 * pow(error + 1e-30, -0.2)));
        if (error > 1) {
            if (++refusals > most_refusals) stop = FAILED;
            continue;
        }
        t[filled] = is_last ? end : t[filled - 1] + h;
        filled++, refusals = 0;
        if (is_last) stop = FINISHED;
        for (int i = 0; i < n; i++) if (next[i] < lower[i] || next[i] > upper[i]) stop = LEFT_BOX;
    }
    *rows = filled;
    stepper_free(&s);
    return stop;
}

/* One step from each point, of its own length, with no control of the error. */
void advance_rates(const Network *net, const double *inflow, int points, const double *q, const double *h, double *next) {
    const long n = net->species;
    Stepper s = stepper_new(net, inflow);
    for (long k = 0; k < points; k++)
        if (h[k] == 0 || !take_step(&s, q + k * n, h[k], next + k * n)) memcpy(next + k * n, q + k * n, sizeof(double) * n);
    stepper_free(&s);
}

/* The fastest rate at q: that at which a species reacts to its own amount, or changes relative to its `scale`. */
double fastest_rate(const Network *net, const double *inflow, const double *q, const double *scale) {
    const int n = net->species;
    Stepper s = stepper_new(net, inflow);
    double fastest = 0;
    evaluate(&s, q, s.stages, 1);
    for (int i = 0; i < n; i++) {
        const double rate = larger(fabs(s.stages[i]) / scale[i], fabs(s.jacobian[i * n + i]));
        fastest = isnan(rate) ? INFINITY : larger(fastest, rate);
    }
    stepper_free(&s);
    return fastest;
}

/* Whether rounding can tell a time from the one before. */
static int is_later(double time, double before) { return time - before > 1e-14 * time; }

/* The most times that any species turns between rising and falling, over these rows of q. */
static int count_turns(long n, int count, const int *rows, const double *q) {
    const double negligible = 1e-8; /* a change that may be the integrator's error */
    int most = 0;
    for (int i = 0; i < n; i++) {
        int turns = 0;
        double before = 0;
        for (int k = 1; k < count; k++) {
            const double amount = q[rows[k] * n + i], step = amount - q[rows[k - 1] * n + i];
            const double change = fabs(step) < negligible * fabs(amount) ? 0 : step;
            turns += change * before < 0, before = change;
        }
        if (turns > most) most = turns;
    }
    return most;
}

/* Fills `times` and `points` at even shares of the steps (t, q) of an integration forwards in time. Returns how many
   it filled: `fewest`, or up to `most` for a path of many turns. */
int resample_steps(const Network *net, const double *inflow, int steps, const double *t, const double *q, int fewest,
                   int most, double *times, double *points) {
    const long n = net->species, per_turn = 8;
    int *rows = malloc(sizeof(int) * steps), count = 0, filled = 0;
    for (int k = 0; k < steps; k++) if (!k || is_later(t[k], t[k - 1])) rows[count++] = k;
    const int wanted = count < 2 ? count : fmin(fmax(fewest, per_turn * count_turns(n, count, rows, q)), most);
    Stepper s = stepper_new(net, inflow);
    for (int k = 0; k < wanted; k++) {
        const double exact = k ? (double)k * (count - 1) / (wanted - 1) : 0, place = wanted <= count ? round(exact) : exact;
        const int whole = (int)place, row = rows[whole];
        const double h = place > whole ? (place - whole) * (t[rows[whole + 1]] - t[row]) : 0;
        if (filled && !is_later(t[row] + h, times[filled - 1])) continue;
        double *point = points + filled * n;
        if (h == 0 || !take_step(&s, q + row * n, h, point)) memcpy(point, q + row * n, sizeof(double) * n);
        times[filled++] = t[row] + h;
    }
    stepper_free(&s), free(rows);
    return filled;
}
