/* The rate equations at one point at a time, and dense linear algebra, for integrate.c, roots.c and homotopy.c.
   Their Network has every species as a coordinate. */
#include "kernel.h"
#include "operation.h"

/* fmax is a call into the library, unless the compiler may ignore NaN. */
static inline double larger(double a, double b) { return b > a ? b : a; }

/* A tape whose constant steps have been run once. `varying` lists the others: first those that the rates need. */
typedef struct {
    const Network *net;
    double *value;
    int *varying, for_rates, for_slopes;
} RateTape;

static inline double step_value(const int *step, const double *value, const double *q) {
    return step[0] == SPECIES ? q[step[1]] : tape_step(step[0], value[step[1]], value[step[2]]);
}

static inline RateTape rate_tape_new(const Network *net) {
    int length = net->rate_steps;
    for (int e = 0; e < net->gradient_count; e++)
        if (net->gradient[3 * e + 2] >= length) length = net->gradient[3 * e + 2] + 1;
    RateTape tape = {net, calloc(length, sizeof(double)), calloc(2 * length, sizeof(int)), 0, 0};
    int *varies = tape.varying + length;
    for (int s = 0; s < length; s++) {
        const int *step = net->steps + 3 * s, is_number = step[0] == CONSTANT || step[0] == PARAMETER;
        varies[s] = !is_number && (step[0] == SPECIES || varies[step[1]] || varies[step[2]]);
        if (varies[s]) tape.varying[tape.for_slopes++] = s;
        else tape.value[s] = is_number ? net->values[s] : step_value(step, tape.value, NULL);
        if (s < net->rate_steps) tape.for_rates = tape.for_slopes;
    }
    return tape;
}

static inline void rate_tape_free(RateTape *tape) { free(tape->value), free(tape->varying); }

/* Afterwards value[net->rates[r]] is a_r(q), and with slopes the steps of net->gradient are there too. */
static inline void rate_tape_run(RateTape *tape, const double *q, int with_slopes) {
    const int count = with_slopes ? tape->for_slopes : tape->for_rates;
    for (int k = 0; k < count; k++) {
        const int s = tape->varying[k];
        tape->value[s] = step_value(tape->net->steps + 3 * s, tape->value, q);
    }
}

/* P·matrix = L·U in place, with 1/U on the diagonal. A pivot is the largest entry of its column, in the `weight` of its
   row. The weights are permuted too. False if the matrix is singular or not finite. */
static inline int lu_factorise(int n, double *matrix, double *weight, int *swaps) {
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(matrix[i * n + k]) * weight[i] > fabs(matrix[best * n + k]) * weight[best]) best = i;
        swaps[k] = best;
        double *pivot = matrix + k * n;
        if (best != k) {
            for (int j = 0; j < n; j++) {
                const double kept = pivot[j];
                pivot[j] = matrix[best * n + j], matrix[best * n + j] = kept;
            }
            weight[best] = weight[k];
        }
        if (!(fabs(pivot[k]) > 0 && fabs(pivot[k]) < INFINITY)) return 0;
        pivot[k] = 1 / pivot[k];
        for (int i = k + 1; i < n; i++) {
            double *restrict row = matrix + i * n;
            if (row[k] == 0) continue; /* most are, as a reaction touches few species */
            const double times = row[k] *= pivot[k];
            for (int j = k + 1; j < n; j++) row[j] -= times * pivot[j];
        }
    }
    return 1;
}

static inline void lu_solve(int n, const double *factors, const int *swaps, double *x) {
    for (int i = 0; i < n; i++) {
        const double entry = x[swaps[i]];
        x[swaps[i]] = x[i];
        x[i] = entry - dot(i, factors + i * n, x);
    }
    for (int i = n - 1; i >= 0; i--) x[i] = (x[i] - dot(n - 1 - i, factors + i * n + i + 1, x + i + 1)) * factors[i * n + i];
}
