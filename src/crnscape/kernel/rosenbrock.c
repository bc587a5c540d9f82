/* The rate equations, stiff or not, by the Rosenbrock method RODAS of order 4 (Hairer and Wanner, Solving Ordinary
   Differential Equations II, section VI.4), with the exact Jacobian. kernel/rosenbrock.py holds the Python side.

   The network's coordinates must be all its species, so that no small amount is the difference of large ones. */
#include "kernel.h"

#define STAGES 6
static const double GAMMA = 0.25;
static const double STAGE_POINT[STAGES][STAGES - 1] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1},
};
static const double STAGE_COUPLING[STAGES][STAGES - 1] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
};
static const double BULGE[2][STAGES - 1] = {
    {10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662},
    {-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872},
};

/* A step of this many times the fastest time scale has lost the identity in its matrix to rounding. */
static const double LONGEST_STEP = 1e14;

/* Why the integration ended, if not at a stop. The values match `Halt` in rosenbrock.py. */
enum halt { RUNNING = -1, RESTING = -2, FAR = -3, NEGATIVE = -4, BROKEN = -5, TIME_UP = -6 };

/* The drift at y, and with `jacobian` that too. Amounts below zero count as zero, where every law is defined. */
static void rate_equations(const Network *net, Work *w, int steps, const double *y, double *drift, double *jacobian) {
    const int n = net->d;
    const Sparse nu = net->nu;
    for (int i = 0; i < n; i++) drift[i] = y[i] < 0 ? 0 : y[i];
    load_block(net, w, drift, 1, steps);
    select_point(net, w, 0);
    memset(drift, 0, sizeof(double) * n);
    for (int c = 0; c < net->channels; c++)
        for (int k = nu.start[c]; k < nu.start[c + 1]; k++) drift[nu.column[k]] += nu.value[k] * (w->rate[2 * c] - w->rate[2 * c + 1]);
    if (!jacobian) return;
    memset(jacobian, 0, sizeof(double) * n * n);
    for (const int *entry = net->gradient; entry < net->gradient + 3 * net->gradient_count; entry += 3) {
        const int slot = net->slot[entry[0]];
        const double slope = w->tape[entry[2] * BLOCK];
        if (slot < 0 || !isfinite(slope)) continue; /* such as that of √x at 0 */
        for (int k = nu.start[slot / 2]; k < nu.start[slot / 2 + 1]; k++)
            jacobian[nu.column[k] * n + entry[1]] += nu.value[k] * (slot & 1 ? -slope : slope);
    }
}

/* Elimination without row exchanges, which keeps an absent species at exactly zero and is the same in any units.
   A poor pivot shows as a large error, and the shorter step that follows has a dominant diagonal. */
static void eliminate(int n, double *matrix) {
    for (int k = 0; k < n; k++) {
        const double *restrict pivot_row = matrix + k * n;
        matrix[k * n + k] = 1 / matrix[k * n + k];
        for (int i = k + 1; i < n; i++) {
            double *restrict row = matrix + i * n;
            if (row[k] == 0) continue;
            const double factor = row[k] *= pivot_row[k];
            for (int j = k + 1; j < n; j++) row[j] -= factor * pivot_row[j];
        }
    }
}

static void substitute(int n, const double *factors, double *x) {
    for (int i = 1; i < n; i++) x[i] -= dot(i, factors + i * n, x);
    for (int i = n - 1; i >= 0; i--) x[i] = (x[i] - dot(n - i - 1, factors + i * n + i + 1, x + i + 1)) * factors[i * n + i];
}

/* Species i at the fraction s of the step from the row `last` to the row `next`. */
static inline double within_step(int n, const double *last, const double *next, int i, double s) {
    return (1 - s) * last[1 + i] + s * (next[1 + i] + (1 - s) * (next[1 + n + i] + s * next[1 + 2 * n + i]));
}

static double height(int n, const double *last, const double *next, const double *stop, double s) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += stop[2 * n + i] * (within_step(n, last, next, i, s) - stop[i]);
    return sum;
}

/* A stop is a centre, a radius and a normal for each species. With no normal, the step must end in that box.
   With one, it must cross the plane through the centre upwards, within the box. */
static int arrives(int n, const double *last, const double *next, const double *stop, int has_normal) {
    double low = 0, high = 1;
    if (has_normal) {
        if (!(height(n, last, next, stop, 0) < 0 && height(n, last, next, stop, 1) >= 0)) return 0;
        while (high - low > 1e-5) *(height(n, last, next, stop, (low + high) / 2) < 0 ? &low : &high) = (low + high) / 2;
    }
    for (int i = 0; i < n; i++)
        if (!(fabs(within_step(n, last, next, i, high) - stop[i]) <= stop[n + i])) return 0;
    return 1;
}

/* Fills up to `rows` rows of `track`, whose first is the start. A row is t, the amounts, and two vectors that
   interpolate the step which ends there. The error of a step is held to tolerance·(amount + floor). The first `boxes`
   of the stops have no normal. Returns the number of rows, and in `reason` the stop that was reached or a `halt`. */
int rosenbrock(const Network *net, double tolerance, const double *floor, const double *far, double end_time,
               int boxes, int stop_count, const double *stops, int rows, double *track, int *reason) {
    const int n = net->d, width = 1 + 3 * n;
    int gradient_steps = net->rate_steps, filled = 1, is_new = 1, rejections = 0;
    for (int k = 0; k < net->gradient_count; k++)
        if (net->gradient[3 * k + 2] >= gradient_steps) gradient_steps = net->gradient[3 * k + 2] + 1;
    Work w = work_new(net);
    double *jacobian = malloc(sizeof(double) * (2 * n + STAGES + 1) * n), *matrix = jacobian + n * n;
    double *drift = matrix + n * n, *stages = drift + n, h = 0, fastest = 0;
    *reason = RUNNING;
    while (filled < rows && *reason == RUNNING) {
        const double *last = track + (long)(filled - 1) * width, *y = last + 1;
        double *next = track + (long)filled * width, *point = next + 1, error = 0;
        if (is_new) {
            rate_equations(net, &w, gradient_steps, y, drift, jacobian);
            double pace = 0;
            fastest = 0;
            for (int i = 0; i < n; i++) {
                fastest = fmax(fastest, fabs(jacobian[i * n + i]));
                pace = fmax(pace, fabs(drift[i]) / (y[i] + floor[i]));
            }
            if (h == 0) h = 0.01 / fmax(fastest, pace);
            if (pace == 0 || h * fastest > LONGEST_STEP) {
                *reason = RESTING;
                break;
            }
        }
        const int is_last = last[0] + h >= end_time;
        if (is_last) h = end_time - last[0];
        for (int i = 0; i < n * n; i++) matrix[i] = -jacobian[i];
        for (int i = 0; i < n; i++) matrix[i * n + i] += 1 / (GAMMA * h);
        eliminate(n, matrix);
        for (int s = 0; s < STAGES; s++) {
            double *stage = stages + s * n;
            for (int i = 0; i < n; i++) {
                point[i] = y[i];
                for (int j = 0; j < s; j++) point[i] += STAGE_POINT[s][j] * stages[j * n + i];
            }
            if (s) rate_equations(net, &w, net->rate_steps, point, stage, NULL);
            else memcpy(stage, drift, sizeof(double) * n);
            for (int j = 0; j < s; j++) {
                const double coupling = STAGE_COUPLING[s][j] / h;
                for (int i = 0; i < n; i++) stage[i] += coupling * stages[j * n + i];
            }
            substitute(n, matrix, stage);
        }
        for (int i = 0; i < n; i++) {
            const double correction = stages[(STAGES - 1) * n + i];
            point[i] += correction;
            const double share = fabs(correction) / (tolerance * (fmax(y[i], fabs(point[i])) + floor[i]));
            error = isnan(share) ? INFINITY : fmax(error, share);
        }
        is_new = error <= 1;
        if (is_new) {
            next[0] = is_last ? end_time : last[0] + h;
            for (int i = 0; i < n; i++) {
                for (int b = 0; b < 2; b++) {
                    double *bulge = point + (b + 1) * n + i;
                    *bulge = 0;
                    for (int j = 0; j < STAGES - 1; j++) *bulge += BULGE[b][j] * stages[j * n + i];
                }
                if (point[i] < -floor[i] && y[i] == 0 && drift[i] < 0) *reason = NEGATIVE;
                if (point[i] < 0) point[i] = 0;
                if (point[i] > far[i]) *reason = FAR;
            }
            for (int k = 0; k < stop_count && *reason == RUNNING; k++)
                if (arrives(n, last, next, stops + 3 * n * k, k >= boxes)) *reason = k;
            if (is_last && *reason == RUNNING) *reason = TIME_UP;
            filled++;
        }
        /* The usual controller: aim a little under the tolerance, and do not grow straight after a rejection. */
        h *= fmin(rejections ? 1 : 6, fmax(0.2, 0.9 / sqrt(sqrt(error))));
        rejections = is_new ? 0 : rejections + 1;
        if (rejections > 50 || !(h > 0 && h < INFINITY)) *reason = *reason == RUNNING ? BROKEN : *reason;
    }
    free(jacobian);
    work_free(&w);
    return filled;
}
