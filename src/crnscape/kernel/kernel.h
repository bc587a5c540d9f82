/* The inner loops: work that is repeated at every point of a path. kernel/__init__.py holds the Python side. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum op { CONSTANT, SPECIES, PARAMETER, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EXP, LOG, SIN, COS, TANH, STEP, FLOOR };

/* Points that go through the tape together, to spread the cost of interpreting it. */
#define BLOCK 16

/* Rows of a sparse matrix: row i has the entries start[i] to start[i + 1]. */
typedef struct { const int *start, *column; const double *value; } Sparse;

/* Jumps that are equal or opposite share a channel, and so one exponential. A slot is a direction of a channel:
   2c is forward and 2c + 1 backward. A jump that is switched off has the slot −1. */
typedef struct {
    int d, species, jumps, channels, rate_steps, all_steps, gradient_count, hessian_count;
    const int *steps, *rates, *gradient, *hessian, *slot;
    const double *values, *offset;
    Sparse nu, basis;
} Network;

/* Scratch space, and H with its derivatives at the current point. */
typedef struct {
    double *tape, *q;        /* (steps, BLOCK), (species, BLOCK) */
    double *rate, *growth;   /* for each slot: its total rate, and exp(±ν·p) − 1 */
    double *exponent;        /* for each channel ν·p, and after those, scratch */
    double H, *H_p, *H_x, *H_pp, *H_px, *H_xx;
    double *factor, *a, *b;  /* the LDLᵀ factor of H_pp, and two spare vectors */
} Work;

Work work_new(const Network *net);
void work_free(Work *w);
void load_block(const Network *net, Work *w, const double *x, int count, int steps);
int select_point(const Network *net, Work *w, int lane);
void momentum_derivatives(const Network *net, Work *w, const double *p);
void position_derivatives(const Network *net, Work *w, int lane);
int legendre(const Network *net, Work *w, const double *v, double *p);

static inline double dot(int d, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < d; i++) sum += a[i] * b[i];
    return sum;
}

static inline double along(const Network *net, int channel, const double *p) {
    double z = 0;
    for (int k = net->nu.start[channel]; k < net->nu.start[channel + 1]; k++) z += net->nu.value[k] * p[net->nu.column[k]];
    return z;
}

/* H_pp = L D Lᵀ, with 1/D on the diagonal of the factor. False if it is not positive definite. */
static inline int factorise(int d, const double *restrict matrix, double *restrict factor) {
    for (int i = 0; i < d; i++) {
        double *row = factor + i * d, pivot = matrix[i * d + i];
        for (int j = 0; j < i; j++) row[j] = matrix[i * d + j] - dot(j, row, factor + j * d);
        for (int j = 0; j < i; j++) {
            double scaled = row[j] * factor[j * d + j];
            pivot -= scaled * row[j];
            row[j] = scaled;
        }
        if (!(pivot > 0 && pivot < INFINITY)) return 0;
        row[i] = 1 / pivot;
    }
    return 1;
}

static inline void solve(int d, const double *restrict factor, const double *right, double *x) {
    for (int i = 0; i < d; i++) x[i] = right[i] - dot(i, factor + i * d, x);
    for (int i = 0; i < d; i++) x[i] *= factor[i * d + i];
    for (int i = d - 1; i > 0; i--)
        for (int j = 0; j < i; j++) x[j] -= factor[i * d + j] * x[i];
}
