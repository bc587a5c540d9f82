/* The acceptance of a step: see newton.h. A search moves `here` to a lower path, and says whether it found one. */
#include "newton.h"

static const double ARMIJO = 0.1;    /* the share of fraction·decrement that a step must gain */
static const double GOOD_GAIN = 0.7; /* the gain ratio above which a step needs no correction */
static const double USEFUL = 0.3;    /* the share of the shortfall that a correction must make up, to get another */
static const double TIMID = 1.5;     /* the gain ratio above which the shifts held a step back. Its limit is 2. */
enum { MOST_HALVINGS = 20, MOST_CORRECTIONS = 4 };

Search new_search(const Mesh *mesh) {
    return (Search){
        .best = new_path(mesh), .trial = new_path(mesh), .move = NEW(double, mesh->unknowns),
        .dp = NEW(Vec, momenta_count(mesh)), .expected = NEW(Vec, momenta_count(mesh)),
    };
}

static void swap(Path *a, Path *b) {
    const Path kept = *a;
    *a = *b;
    *b = kept;
}

/* Evaluates `trial` at from + fraction·step. Its momenta start from those that it has. */
static double try_step(Mesh *mesh, const Ends *ends, Search *s, const Path *from, double fraction, const double *step) {
    for (long k = 0; k < mesh->unknowns; k++) s->trial.z[k] = from->z[k] + fraction * step[k];
    evaluate_objective(mesh, ends, &s->trial, NULL);
    return s->trial.action;
}

/* Starts the momenta of `trial` at their linear prediction, cut short where an exponent would change by more than 1. */
static void predict_momenta(const Mesh *mesh, const Ends *ends, Search *s, const Path *here, double fraction) {
    for (long k = 0; k < momenta_count(mesh); k += mesh->d) {
        Vec most = splat(1);
        for (int i = 0; i < mesh->d; i++) {
            const Vec change = fraction * magnitude(s->dp[k + i]);
            most = choose((Flags)(change > most * ends->sizes[i]), change / ends->sizes[i], most);
        }
        for (int i = 0; i < mesh->d; i++) s->trial.p[k + i] = here->p[k + i] + fraction / most * s->dp[k + i];
    }
}

/* The whole step, unless it raises the action by more than is too small to matter. */
void full_step(Mesh *mesh, const Ends *ends, Search *s, const Direction *d, Path *here) {
    momentum_change(mesh, &d->expansion, d->step, s->dp);
    predict_momenta(mesh, ends, s, here, 1);
    if (try_step(mesh, ends, s, here, 1, d->step) <= here->action + mesh->floor) swap(here, &s->trial);
}

/* Second-order corrections (Fletcher, 1982) of the path `best`, which is at this fraction of the step.

   Abundant species, fast reactions and weakly damped oscillations all hold a path close to the rate equations, as a
   curved constraint would. A straight step departs from it, which shows as momenta other than those predicted. So a
   step with a poor gain ratio is bent, with the factor at hand, until they are as predicted again. */
static void correct(Mesh *mesh, const Ends *ends, Search *s, const Direction *d, const Path *here, double fraction) {
    const double predicted = fraction * (2 - fraction) * d->decrement;
    for (long k = 0; k < mesh->unknowns; k++) s->move[k] = fraction * d->step[k];
    for (int count = 0; count < MOST_CORRECTIONS && here->action - s->best.action < GOOD_GAIN * predicted; count++) {
        momentum_change(mesh, &d->expansion, s->move, s->expected);
        for (long k = 0; k < momenta_count(mesh); k++) s->expected[k] += here->p[k] - s->best.p[k];
        force_of_momenta(mesh, &d->expansion, s->expected, s->move);
        solve_with(mesh, &d->factor, s->move);
        if (!(step_norm(mesh, d, s->move) < 1)) return;
        for (long k = 0; k < mesh->unknowns; k++) s->move[k] += fraction * d->step[k];
        predict_momenta(mesh, ends, s, here, fraction);
        const double shortfall = s->best.action - here->action + predicted;
        const double gain = s->best.action - try_step(mesh, ends, s, here, 1, s->move);
        if (gain > 0) swap(&s->best, &s->trial);
        if (!(gain > USEFUL * shortfall)) return;
    }
}

/* Doubles the move to the path `best` while the action falls almost in proportion to it, up to a norm of 2. */
static void extrapolate(Mesh *mesh, const Ends *ends, Search *s, const Direction *d, const Path *here) {
    const double norm = step_norm(mesh, d, d->step);
    for (double length = 1; length * norm < 1 && here->action - s->best.action > TIMID * length * d->decrement;
         length *= 2) {
        for (long k = 0; k < mesh->unknowns; k++) s->move[k] = s->best.z[k] - here->z[k];
        copy_path(mesh, &s->best, &s->trial);
        if (!(try_step(mesh, ends, s, here, 2, s->move) < s->best.action)) return;
        swap(&s->best, &s->trial);
    }
}

/* Backtracking, until Armijo's condition (1966) holds. Returns the fraction of the step that was taken, or 0. */
double line_search(Mesh *mesh, const Ends *ends, Search *s, const Direction *d, Path *here) {
    momentum_change(mesh, &d->expansion, d->step, s->dp);
    double fraction = 1;
    for (int halving = 0; halving < MOST_HALVINGS; halving++, fraction /= 2) {
        predict_momenta(mesh, ends, s, here, fraction);
        if (try_step(mesh, ends, s, here, fraction, d->step) == INFINITY) continue;
        swap(&s->best, &s->trial);
        correct(mesh, ends, s, d, here, fraction);
        if (s->best.action < here->action - ARMIJO * fraction * d->decrement) {
            if (!halving) extrapolate(mesh, ends, s, d, here);
            swap(here, &s->best);
            return fraction;
        }
    }
    return 0;
}

/* Both ways along a direction of negative curvature (Moré and Sorensen, 1979), for a gain of more than `least`. */
int two_sided_search(Mesh *mesh, const Ends *ends, Search *s, const double *vector, double least, Path *here) {
    double lowest = here->action - least, best_length = 0;
    for (int sign = 1; sign >= -1; sign -= 2) {
        double last = INFINITY;
        for (double length = 0.5; length > 1e-6; length /= 4) {
            copy_path(mesh, here, &s->trial);
            const double action = try_step(mesh, ends, s, here, sign * length, vector);
            if (action < lowest) {
                lowest = action;
                best_length = sign * length;
            }
            if (last < fmin(action, here->action)) break;
            last = action;
        }
    }
    if (best_length == 0) return 0;
    try_step(mesh, ends, s, here, best_length, vector);
    swap(here, &s->trial);
    return 1;
}
