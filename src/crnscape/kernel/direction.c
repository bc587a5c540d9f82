/* The direction of a step: Newton's, with Levenberg–Marquardt regularisation. See newton.h.

   The Hessian is all but singular, as the action hardly depends on where one element ends and the next begins. So the
   log-durations are damped in proportion to the decrement, as Yamashita and Fukushima (2001) propose for singular
   problems. A shift of all unknowns holds the step to a trust region in ln x, of radius 1 at most.

   The cost of a species that fades away is proportional to its amount, so a step has to get its rate of decline right,
   and not its level. The shift and the norm therefore act on its differences along the path. Otherwise a tail that no
   longer matters would stay behind, beyond a jump. */
#include "newton.h"

static const double DAMPING = 10; /* over the decrement. A log-duration then changes by less than about a half. */
/* On a path of many turns, moving an element's end along the path is damped too, by this multiple. A step would
   otherwise shift the phase that way, along a curve that a straight step cannot follow. Other paths must slide freely,
   to grow a new stretch. A reversal of some u counts if the moves on both sides of it are at least LEAST_MOVE. */
static const double SLIDE_DAMPING = 10, LEAST_MOVE = 1e-3;
enum { MANY_REVERSALS = 24 };
/* Beyond this many elements the damping is shared out. Summed over thousands, it would hide a gentle slope. */
enum { FEW_ELEMENTS = 300 };
/* Hessian modification (Nocedal and Wright, 2006, section 3.4). These are tried until a Cholesky factor exists: a
   factor on the shifts, and theta, which goes from Newton's matrix at 1 to Gauss–Newton's at 0. It goes there first in
   the elements that are `cheap` beside the mean, which are the last to settle and must not spoil the step of the
   others. */
static const struct { double factor, theta, cheap; } MODIFICATIONS[] = {
    {1, 1, 0}, {10, 1, 0}, {100, 1, 0}, {1, 1, 1e-3}, {10, 1, 0.1},
    {10, 0.99, 0}, {10, 0.9, 0}, {10, 0.7, 0}, {10, 0.4, 0}, {10, 0, 0},
};
static const double LEAST_RADIUS = 0.01;
static const double LEAST_THETA = 1e-3; /* that is tried in the search for negative curvature */
static const double FADED = 0.01; /* the share of its start below which a fading species' level counts less */
enum { MOST_SHIFTS = 12, INVERSE_ITERATIONS = 12 };

static int most_reversals(const Mesh *mesh, const double *z) {
    int most = 0;
    for (int i = 0; i < mesh->d; i++) {
        int reversals = 0;
        double last = 0;
        for (long k = i + mesh->stride; k < mesh->unknowns; k += mesh->stride) {
            const double move = z[k] - z[k - mesh->stride];
            if (!(fabs(move) >= LEAST_MOVE)) continue;
            reversals += move * last < 0;
            last = move;
        }
        if (reversals > most) most = reversals;
    }
    return most;
}

/* For a descent from the path z. `expected_gain` is that of the first step, or infinite. */
Direction new_direction(const Mesh *mesh, const Ends *ends, const double *z, double *gradient, double expected_gain) {
    const long n = mesh->unknowns, batches = mesh->batches, entries = batches * mesh->entries;
    Vec *linear = NEW(Vec, batches * mesh->nodes * linear_size(mesh->d)), *slides = NEW(Vec, batches * (mesh->d + 1));
    Direction d = {
        .step = NEW(double, n), .shifts = NEW(double, n), .scaling = NEW(double, n), .spare = NEW(double, n),
        .radius = 1, .damping = DAMPING * expected_gain,
        .expansion = {.gradient = gradient, .matrix = NEW(Vec, entries), .linear = linear, .slides = slides},
        .squares = {.gradient = NEW(double, n), .matrix = NEW(Vec, entries), .linear = linear, .slides = slides},
        .factor = {.elements = NEW(Vec, entries), .joints = NEW(double, (mesh->elements + 1L) * 2 * mesh->d * mesh->d)},
        .copy = new_path(mesh),
        .has_many_turns = most_reversals(mesh, z) >= MANY_REVERSALS,
    };
    d.matrix = (Matrix){
        .full = d.expansion.matrix, .squares = d.squares.matrix, .slides = slides,
        .shifts = d.shifts, .linked = ends->fading, .free = ends->free,
    };
    for (long k = 0; k < n; k++) d.scaling[k] = 1;
    return d;
}

/* The largest change of an unknown, or for a faded species, of its fall over an element. */
double step_norm(const Mesh *mesh, const Direction *d, const double *step) {
    double most = 0;
    for (long k = 0; k < mesh->unknowns; k++) {
        const double square = step[k] * step[k] * d->scaling[k];
        most = square > most ? square : most;
    }
    most = sqrt(most);
    for (int i = 0; i < mesh->d; i++)
        for (long k = i + mesh->stride; d->matrix.linked[i] && k < mesh->unknowns; k += mesh->stride)
            most = fmax(most, fabs(step[k] - step[k - mesh->stride]));
    return most;
}

/* The step at the present shifts, with the first modification that makes the matrix positive definite. */
static int shifted_step(Mesh *mesh, Direction *d, const Path *here, double goal) {
    d->matrix.terms = here->terms;
    for (size_t m = 0; m < sizeof MODIFICATIONS / sizeof *MODIFICATIONS; m++) {
        const double factor = MODIFICATIONS[m].factor, shift = mesh->floor + factor * d->shift;
        const double damping = factor * d->damping * fmin(1, (double)FEW_ELEMENTS / mesh->elements);
        if (factor > 10 && d->shift > goal) continue; /* so great a shift would all but stop the descent */
        d->matrix.theta = MODIFICATIONS[m].theta;
        d->matrix.cheap = MODIFICATIONS[m].cheap * here->action / mesh->elements;
        d->matrix.link = shift;
        d->matrix.slide = d->has_many_turns ? SLIDE_DAMPING * damping : 0;
        if (!is_unmodified(&d->matrix) && !d->has_squares) {
            copy_path(mesh, here, &d->copy);
            evaluate_path(mesh, &d->copy, &d->squares, 0);
            d->has_squares = 1;
        }
        for (long k = 0; k < mesh->unknowns; k++) d->shifts[k] = shift * d->scaling[k];
        for (long k = mesh->d; k < mesh->unknowns; k += mesh->stride) d->shifts[k] += damping;
        if (!factor_matrix(mesh, &d->matrix, &d->factor)) continue;
        for (long k = 0; k < mesh->unknowns; k++) d->step[k] = -d->expansion.gradient[k];
        solve_with(mesh, &d->factor, d->step);
        d->decrement = dot(mesh->unknowns, d->expansion.gradient, d->step) / -2;
        return fabs(d->decrement) < INFINITY;
    }
    return 0;
}

/* From the expansion at `here`, a step within the trust region whose damping suits its own decrement, or the `goal` if
   that is more. False if there is none. */
int find_direction(Mesh *mesh, Direction *d, const Path *here, double goal) {
    d->has_squares = 0;
    for (int i = 0; i < mesh->d; i++)
        for (long k = i; d->matrix.linked[i] && k < mesh->unknowns; k += mesh->stride)
            d->scaling[k] = fmin(1, exp(here->z[k]) / FADED);
    d->damping = fmin(d->damping, here->action);
    for (int k = 1; shifted_step(mesh, d, here, goal); k++) {
        const double wanted = fmin(DAMPING * fmax(d->decrement, goal), here->action);
        const int is_too_long = step_norm(mesh, d, d->step) > d->radius;
        const int is_suited = wanted / 3 <= d->damping && d->damping <= 30 * wanted;
        if (k == MOST_SHIFTS || (is_suited && !is_too_long)) return 1;
        if (is_too_long) d->shift = fmax(5 * d->shift, 1e-3 * wanted / DAMPING);
        d->damping = wanted;
    }
    return 0;
}

/* After this fraction of the step was accepted. Cutting a step short holds back all unknowns for the sake of a few,
   while the shift of a smaller region holds back only those that have little to gain. */
void resize_region(const Mesh *mesh, Direction *d, double fraction) {
    if (fraction == 1) d->radius = fmin(1, 2 * d->radius);
    if (fraction < 0.5) d->radius = fmax(LEAST_RADIUS, 2 * fraction * step_norm(mesh, d, d->step));
}

/* After an accepted step, in the hope that the next decrement is far smaller. */
void lower_shifts(Direction *d, double goal) {
    d->shift = d->shift > fmax(1e-3 * d->decrement, goal) ? d->shift / 10 : 0;
    d->damping = DAMPING * fmax(d->decrement / 30, goal);
}

/* A direction of negative curvature of norm 1, by inverse iteration. The modified matrix is the pencil of Newton's and
   Gauss–Newton's, shifted to below its least eigenvalue. At theta = 0 that shift is infinite, so it is chosen anew. */
int negative_curvature(Mesh *mesh, Direction *d, double *vector) {
    if (d->matrix.cheap) d->matrix.cheap = d->matrix.theta = 0;
    if (d->matrix.theta == 0)
        for (d->matrix.theta = 0.2; !factor_matrix(mesh, &d->matrix, &d->factor); d->matrix.theta /= 2)
            if (d->matrix.theta < LEAST_THETA) return 0;
    unsigned seed = 1; /* any start will do that shares no symmetry with the network */
    for (long k = 0; k < mesh->unknowns; k++) {
        seed = 1664525 * seed + 1013904223;
        vector[k] = (seed >> 8) / 8388608. - 1;
    }
    for (int i = 0; i < mesh->d; i++) { /* what is held stays where it is */
        vector[i] = 0;
        if (!d->matrix.free[i]) vector[mesh->unknowns - mesh->d + i] = 0;
    }
    for (long k = mesh->d; mesh->timed && k < mesh->unknowns; k += mesh->stride) vector[k] = 0;
    for (int iteration = 0; iteration < INVERSE_ITERATIONS; iteration++) {
        apply_indefinite(mesh, &d->matrix, vector, d->spare);
        solve_with(mesh, &d->factor, d->spare);
        const double norm = step_norm(mesh, d, d->spare);
        if (!(norm > 0 && norm < INFINITY)) return 0;
        for (long k = 0; k < mesh->unknowns; k++) vector[k] = d->spare[k] / norm;
    }
    return 1;
}
