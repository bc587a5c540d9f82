/* The tape's interpreter, and the Hamiltonian at single points for Python. */
#define LANE_COUNT 1
#include "hamiltonian.h"

/* Unrolled in full, GCC would no longer see the loop as vector operations. */
#define EACH_POINT(formula) _Pragma("GCC unroll 4") for (int k = 0; k < count; k++) out[k] = (formula); break
/* With the operation a constant, the loop has no branch, and runs in vector registers. */
#define ARITHMETIC(op) case op: EACH_POINT(tape_step(op, a[k], b[k]))

INLINE void run_steps(int length, const int *steps, const double *values, int count, const double *t, const double *q,
                      double *tape) {
    for (long s = 0; s < length; s++) {
        const int *step = steps + 3 * s;
        const double *restrict a = tape + step[1] * BLOCK, *restrict b = tape + step[2] * BLOCK;
        double *restrict out = tape + s * BLOCK;
        switch (step[0]) {
        case CONSTANT: case PARAMETER: EACH_POINT(values[s]);
        case SPECIES: EACH_POINT(q[step[1] * BLOCK + k]);
        case TIME: EACH_POINT(t[k]);
        ARITHMETIC(ADD);
        ARITHMETIC(SUBTRACT);
        ARITHMETIC(MULTIPLY);
        ARITHMETIC(DIVIDE);
        default: EACH_POINT(tape_step(step[0], a[k], b[k]));
        }
    }
}

/* The commonest counts are constants, so that their loops unroll. */
MULTIVERSIONED(void, interpret,
               (int length, const int *steps, const double *values, int count, const double *t, const double *q,
                double *tape),
               (length, steps, values, count, t, q, tape)) {
    if (count == 1) run_steps(length, steps, values, 1, t, q, tape);
    else if (count == BLOCK) run_steps(length, steps, values, BLOCK, t, q, tape);
    else run_steps(length, steps, values, count, t, q, tape);
}

static int block_size(long left) { return left < BLOCK ? left : BLOCK; }

static int is_index(int index, int length) { return 0 <= index && index < length; }

/* A tape may come from a file, so what it refers to is checked before it is run. */
static int is_valid_tape(int length, const int *steps, int species) {
    int valid = 1;
    for (int s = 0; s < length; s++) {
        const int op = steps[3 * s], a = steps[3 * s + 1], b = steps[3 * s + 2];
        if (op == CONSTANT || op == PARAMETER || op == TIME) valid &= b == 0;
        else if (op == SPECIES) valid &= is_index(a, species) && b == 0;
        else valid &= is_index(op, TIME) && is_index(a, s) && is_index(b, s);
    }
    return valid;
}

EXPORT(int, is_valid_network, const Network *net) {
    int valid = is_valid_tape(net->all_steps, net->steps, net->species);
    for (int r = 0; r < net->jumps; r++) valid &= is_index(net->rates[r], net->rate_steps);
    for (const int *e = net->gradient; e < net->gradient + 3 * net->gradient_count; e += 3)
        valid &= is_index(e[0], net->jumps) && is_index(e[1], net->species) && is_index(e[2], net->slope_steps);
    for (const int *e = net->hessian; e < net->hessian + 4 * net->hessian_count; e += 4)
        valid &= is_index(e[0], net->jumps) && is_index(e[1], net->species) && is_index(e[2], net->species)
                 && is_index(e[3], net->all_steps);
    return valid;
}

/* The `wanted` steps at each point q, all at the time t. False if the tape is not valid. */
EXPORT(int, run_tape, int length, const int *steps LENGTH(3 * length), const double *values LENGTH(length), double t,
       int species, int points, const double *q LENGTH(points * species),
       int outputs, const int *wanted LENGTH(outputs), double *result LENGTH(points * outputs)) {
    OPEN_ARENA(0);
    if (!is_valid_tape(length, steps, species)) return 0;
    for (int j = 0; j < outputs; j++)
        if (!is_index(wanted[j], length)) return 0;
    double *tape = NEW(double, (long)BLOCK * length), *block = NEW(double, BLOCK * species), times[BLOCK];
    for (int k = 0; k < BLOCK; k++) times[k] = t;
    for (long first = 0; first < points; first += BLOCK) {
        const int count = block_size(points - first);
        for (int k = 0; k < count; k++)
            for (int i = 0; i < species; i++) block[i * BLOCK + k] = q[(first + k) * species + i];
        interpret(length, steps, values, count, times, block, tape);
        for (int k = 0; k < count; k++)
            for (int j = 0; j < outputs; j++) result[(first + k) * outputs + j] = tape[wanted[j] * BLOCK + k];
    }
    return 1;
}

int hamiltonian_along(Hamiltonian *h, long points, const double *t, const double *x, const double *p, long n) {
    const int d = h->net->d;
    if (n % BLOCK == 0) load_points(h, block_size(points - n), t + n, x + n * d, 2);
    const int valid = select_point(h, n % BLOCK);
    by_momentum(h, p + n * d, 2);
    by_position(h, 2);
    mirror_lower_triangle(d, h->H_pp);
    return valid;
}

/* One row for each point: H, H_p, H_x, H_pp, H_px, H_xx. */
EXPORT(void, derivatives, const Network *net, int points, const double *t LENGTH(points),
       const double *x LENGTH(points * net->d), const double *p LENGTH(points * net->d),
       double *result LENGTH(points * (1 + net->d * (2 + 3 * net->d)))) {
    OPEN_ARENA();
    const int d = net->d;
    Hamiltonian h = new_hamiltonian(net);
    for (long n = 0; n < points; n++) {
        hamiltonian_along(&h, points, t, x, p, n);
        *result++ = h.H;
        copy(d, h.H_p, take(&result, d));
        copy(d, h.H_x, take(&result, d));
        copy(d * d, h.H_pp, take(&result, d * d));
        copy(d * d, h.H_px, take(&result, d * d));
        copy(d * d, h.H_xx, take(&result, d * d));
    }
}

/* The same at the time t, with each matrix as its values on a symmetric `pattern`, or with none if that is empty. H is
   NaN where an amount or a rate is negative. `mirror` has the place of each entry's transpose. */
EXPORT(void, sparse_derivatives, const Network *net, const Sparse *pattern LENGTH(net->d), int entries,
       const int *mirror LENGTH(entries), double t, int points, const double *x LENGTH(points * net->d),
       const double *p LENGTH(points * net->d), double *H LENGTH(points), double *first LENGTH(2 * points * net->d),
       double *second LENGTH(3 * points * entries)) {
    OPEN_ARENA();
    const long d = net->d, room = pattern->start[d] + 1L, held = entries < room ? entries : room;
    Hamiltonian h = hamiltonian_with(net, room, NEW(double, hamiltonian_size_with(net, room)));
    double times[BLOCK], *matrices[] = {h.H_pp, h.H_px, h.H_xx};
    h.pattern = pattern;
    for (int k = 0; k < BLOCK; k++) times[k] = t;
    for (long n = 0; n < points; n++) {
        if (n % BLOCK == 0) load_points(&h, block_size(points - n), times, x + n * d, entries ? 2 : 1);
        const int valid = select_point(&h, n % BLOCK);
        if (entries) {
            for (int m = 0; m < 3; m++) memset(matrices[m], 0, sizeof(double) * room);
            by_momentum(&h, p + n * d, ON_PATTERN);
            by_position(&h, ON_PATTERN);
            for (int k = 0; k < held; k++)
                if (k < mirror[k] && mirror[k] < held) h.H_pp[k] = h.H_pp[mirror[k]];
            for (int m = 0; m < 3; m++) copy(held, matrices[m], second + (m * (long)points + n) * entries);
        } else {
            by_momentum(&h, p + n * d, 1);
            by_position(&h, 1);
        }
        H[n] = valid ? h.H : NAN;
        copy(d, h.H_p, first + n * d);
        copy(d, h.H_x, first + (points + n) * d);
    }
}

/* The rate equations Σ ν_r a_r, all at the time t. */
EXPORT(void, drift, const Network *net, double t, int points, const double *x LENGTH(points * net->d),
       double *result LENGTH(points * net->d)) {
    OPEN_ARENA();
    const int d = net->d;
    Hamiltonian h = hamiltonian_with(net, 0, NEW(double, hamiltonian_size_with(net, 0)));
    const Sparse nu = net->nu;
    double times[BLOCK];
    memset(result, 0, sizeof(double) * points * d);
    for (int k = 0; k < BLOCK; k++) times[k] = t;
    for (long n = 0; n < points; n++) {
        if (n % BLOCK == 0) load_points(&h, block_size(points - n), times, x + n * d, 0);
        select_point(&h, n % BLOCK);
        for (int c = 0; c < net->channels; c++)
            for (int k = nu.start[c]; k < nu.start[c + 1]; k++)
                result[n * d + nu.column[k]] += nu.value[k] * (h.rate[2 * c] - h.rate[2 * c + 1]);
    }
}
