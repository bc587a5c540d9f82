/* Damped Newton on one mesh, down to a path whose second variation is positive. escapes/elements/newton.py calls it.

   The start is held. So is the end, except in the coordinates that are `free`. Where those have a `price`, the action
   gains price·x at the end. The cost of a species that fades away is proportional to its amount, so what a step
   has to get right is its rate of decline, not its level. The stiffnesses therefore act on its differences along
   the path, and a tail that no longer matters rides along with the part that does. Held at its level, it would be left
   behind a cliff. */
#include "cholesky.h"

/* Each log-duration gets this many times the step's expected gain as a stiffness: a trust region that keeps its
   change below about a half, and holds it still while the path around it is far from settled. */
static const double TRUST = 10;
/* On a path of many turns, moving an element's end along it by its duration is this many times stiffer still. A step
   would otherwise shift the phase that way, which is a move along a curve that a straight step cannot follow. Other
   paths need to slide freely, to grow a new stretch. A swing is a reversal of some u between moves of at least SWING. */
static const double SLIDE_TRUST = 10, SWING = 1e-3;
enum { MANY_SWINGS = 24 };
/* Beyond this many elements both are shared out. Summed over thousands, they would hide a gentle slope of the action. */
enum { FEW_ELEMENTS = 300 };
/* What is tried, in turn, for a positive matrix: a factor on the stiffnesses, and the weight of the indefinite part. */
static const struct { double boost, theta; } REMEDIES[] = {
    {1, 1}, {10, 1}, {100, 1}, {10, 0.99}, {10, 0.9}, {10, 0.7}, {10, 0.4}, {10, 0},
};
enum { REMEDY_COUNT = sizeof REMEDIES / sizeof *REMEDIES };
/* Below this share of its start, the level of a dying species is left to follow its rate of decline. */
static const double FADED = 0.01;
/* An amount is a trace if all of it is worth less than this many floors. */
static const double TRACE = 100;
enum { DAMPINGS = 12, HALVINGS = 20, CORRECTIONS = 4, INVERSE_ITERATIONS = 12 }; /* the most that are tried */

typedef struct {
    int elements, max_steps;
    double accuracy; /* stop once a step would gain less than this share of the action */
    double scale;    /* about the action */
    double floor;    /* a stiffness that every unknown gets, which holds still those that no longer matter */
    double give_up;  /* stop at once if the first step would gain more than this */
    double max_span, max_work;
    /* Results: */
    int steps, positive;
    double action, decrement, traffic, widest, work;
} Descent;

typedef struct {
    double decrement; /* the expected gain */
    double damping;   /* the stiffness of the log-durations */
    double brake;     /* a stiffness of all unknowns, which keeps any from changing by more than a factor e */
    double theta;     /* 1 if the second variation is positive */
} Step;

typedef struct {
    Mesh mesh;
    Path here, best, trial;
    Expansion expansion, squares;
    int has_squares, has_many_turns;
    Matrix matrix;
    Factor factor;
    const double *price;
    double *change, *move, *spare, *stiffness, *anchoring; /* (unknowns) */
    Vec *dp, *expected;                                    /* as Path.p */
    long momenta;                                          /* their length */
} Newton;

static void swap(Path *a, Path *b) {
    const Path kept = *a;
    *a = *b, *b = kept;
}

/* The action with the price of what is left at the end. */
static void evaluate(Newton *n, Path *path, Expansion *expansion, double theta) {
    const Mesh *mesh = &n->mesh;
    evaluate_path(&n->mesh, path, expansion, theta);
    for (int i = 0, k = mesh->unknowns - mesh->d; i < mesh->d; i++, k++) {
        const double left = n->price[i] > 0 ? n->price[i] * mesh->origin[i] * exp(path->z[k]) : 0;
        path->action += left;
        if (expansion) expansion->gradient[k] += left;
    }
}

static double widest_span(const Mesh *mesh, const Path *path) {
    double widest = 0;
    for (int batch = 0; batch < mesh->batches; batch++) EACH_LANE widest = fmax(widest, path->spans[batch][lane]);
    return widest;
}

static int most_swings(const Mesh *mesh, const double *z) {
    int most = 0;
    for (int i = 0; i < mesh->d; i++) {
        int swings = 0;
        double last = 0;
        for (long k = i + mesh->stride; k < mesh->unknowns; k += mesh->stride) {
            const double move = z[k] - z[k - mesh->stride];
            if (fabs(move) >= SWING) swings += move * last < 0, last = move;
        }
        most = swings > most ? swings : most;
    }
    return most;
}

/* How far each unknown is held at its level by the stiffnesses: fully, unless it is that of a faded species. */
static void set_anchoring(Newton *n) {
    const Mesh *mesh = &n->mesh;
    for (int i = 0; i < mesh->d; i++)
        if (n->matrix.linked[i])
            for (long k = i; k < mesh->unknowns; k += mesh->stride) n->anchoring[k] = fmin(1, exp(n->here.z[k]) / FADED);
}

/* The largest change of an unknown, or for a faded species of its fall over an element. */
static double step_size(const Newton *n, const double *change) {
    const Mesh *mesh = &n->mesh;
    double most = 0;
    for (long k = 0; k < mesh->unknowns; k++) {
        const double square = change[k] * change[k] * n->anchoring[k];
        most = square > most ? square : most;
    }
    most = sqrt(most);
    for (int i = 0; i < mesh->d; i++)
        if (n->matrix.linked[i])
            for (long k = i + mesh->stride; k < mesh->unknowns; k += mesh->stride) most = fmax(most, fabs(change[k] - change[k - mesh->stride]));
    return most;
}

static void need_squares(Newton *n) {
    if (n->has_squares) return;
    memcpy(n->trial.z, n->here.z, sizeof(double) * n->mesh.unknowns);
    memcpy(n->trial.p, n->here.p, sizeof(Vec) * n->momenta);
    evaluate(n, &n->trial, &n->squares, 0);
    n->has_squares = 1;
}

/* Newton's step at this damping and brake, with the first remedy from `*remedy` on that makes the matrix positive. */
static int damped_step(Newton *n, Step *step, int *remedy) {
    Mesh *mesh = &n->mesh;
    for (; *remedy < REMEDY_COUNT; ++*remedy) {
        const double boost = REMEDIES[*remedy].boost, stiffness = mesh->floor + boost * step->brake;
        const double damping = boost * step->damping * fmin(1, (double)FEW_ELEMENTS / mesh->elements);
        step->theta = n->matrix.theta = REMEDIES[*remedy].theta, n->matrix.link = stiffness;
        n->matrix.slide = n->has_many_turns ? SLIDE_TRUST * damping : 0;
        if (step->theta < 1) need_squares(n);
        for (long k = 0; k < mesh->unknowns; k++) n->stiffness[k] = stiffness * n->anchoring[k];
        for (long k = mesh->d; k < mesh->unknowns; k += mesh->stride) n->stiffness[k] += damping;
        if (!factor_matrix(mesh, &n->matrix, &n->factor)) continue;
        for (long k = 0; k < mesh->unknowns; k++) n->change[k] = -n->expansion.gradient[k];
        solve_with(mesh, &n->factor, n->change);
        step->decrement = dot(mesh->unknowns, n->expansion.gradient, n->change) / -2;
        return fabs(step->decrement) < INFINITY;
    }
    return 0;
}

/* The step whose damping, starting from the one given, suits its own gain, or the `goal` if that is more. */
static int suited_step(Newton *n, Step *step, double goal) {
    for (int k = 1;; k++) {
        int remedy = 0;
        step->damping = fmin(step->damping, n->here.action);
        if (!damped_step(n, step, &remedy)) return 0;
        const double wanted = fmin(TRUST * fmax(step->decrement, goal), n->here.action);
        const int too_long = step_size(n, n->change) > 1;
        if (k == DAMPINGS || (!too_long && wanted / 3 <= step->damping && step->damping <= 30 * wanted)) return 1;
        if (too_long) step->brake = fmax(5 * step->brake, 1e-3 * wanted / TRUST);
        step->damping = wanted;
    }
}

/* Evaluates `trial` at from + fraction·change. Its momenta start from those that it has. */
static double try_move(Newton *n, const Path *from, double fraction, const double *change) {
    for (long k = 0; k < n->mesh.unknowns; k++) n->trial.z[k] = from->z[k] + fraction * change[k];
    evaluate(n, &n->trial, NULL, 1);
    return n->trial.action;
}

/* Starts the momenta of `trial` at those expected, cut short where the exponents would change by more than about 1. */
static void expect_momenta(Newton *n, double fraction, const double *sizes) {
    const int d = n->mesh.d;
    for (long k = 0; k < n->momenta; k += d) {
        EACH_LANE {
            double most = 1;
            for (int i = 0; i < d; i++) {
                const double size = fraction * fabs(n->dp[k + i][lane]);
                if (size > most * sizes[i]) most = size / sizes[i];
            }
            for (int i = 0; i < d; i++) n->trial.p[k + i][lane] = n->here.p[k + i][lane] + fraction / most * n->dp[k + i][lane];
        }
    }
}

/* Leaves in `best` a path that gains a fair share of what the step promises, and returns whether there is one.

   Abundant species, fast reactions and weakly damped oscillations all confine a path to a narrow valley: it must keep
   close to the rate equations. The valley is curved, and a straight step soon climbs its wall, which shows as momenta
   that the linear theory did not expect. So a step that disappoints is bent, with the factor at hand, until the
   momenta are as expected again. This is the second-order correction of constrained optimisation. */
static int line_search(Newton *n, const Step *step, const double *sizes) {
    Mesh *mesh = &n->mesh;
    momentum_change(mesh, &n->expansion, n->change, n->dp);
    double fraction = 1;
    for (int halving = 0; halving < HALVINGS; halving++, fraction /= 2) {
        const double promised = fraction * (2 - fraction) * step->decrement;
        expect_momenta(n, fraction, sizes);
        if (try_move(n, &n->here, fraction, n->change) == INFINITY) continue;
        swap(&n->best, &n->trial);
        for (long k = 0; k < mesh->unknowns; k++) n->move[k] = fraction * n->change[k];
        for (int k = 0; k < CORRECTIONS && n->here.action - n->best.action < 0.7 * promised; k++) {
            momentum_change(mesh, &n->expansion, n->move, n->expected);
            for (long m = 0; m < n->momenta; m++) n->expected[m] += n->here.p[m] - n->best.p[m];
            force_of_momenta(mesh, &n->expansion, n->expected, n->move);
            solve_with(mesh, &n->factor, n->move);
            if (!(step_size(n, n->move) < 1)) break;
            for (long m = 0; m < mesh->unknowns; m++) n->move[m] += fraction * n->change[m];
            expect_momenta(n, fraction, sizes);
            const double shortfall = n->best.action - n->here.action + promised;
            const double gain = n->best.action - try_move(n, &n->here, 1, n->move);
            if (gain > 0) swap(&n->best, &n->trial);
            if (!(gain > 0.3 * shortfall)) break;
        }
        if (n->best.action < n->here.action - 0.1 * fraction * step->decrement) return 1;
    }
    return 0;
}

/* Lowers `best` by more than `least`, if it can, along a direction of negative curvature that inverse iteration finds. */
static int downhill(Newton *n, double least) {
    Mesh *mesh = &n->mesh;
    double *direction = n->move, lowest = n->best.action - least, best_size = 0;
    unsigned seed = 1; /* any start will do that shares no symmetry with the network */
    for (long k = 0; k < mesh->unknowns; k++) direction[k] = ((seed = 1664525 * seed + 1013904223) >> 8) / 8388608. - 1;
    for (int k = 0; k < INVERSE_ITERATIONS; k++) {
        apply_indefinite(mesh, &n->matrix, direction, n->spare);
        solve_with(mesh, &n->factor, n->spare);
        const double size = step_size(n, n->spare);
        if (!(size > 0 && size < INFINITY)) return 0;
        for (long m = 0; m < mesh->unknowns; m++) direction[m] = n->spare[m] / size;
    }
    for (int sign = 1; sign >= -1; sign -= 2) {
        double last = INFINITY;
        for (double size = 0.5; size > 1e-6; size /= 4) {
            memcpy(n->trial.p, n->best.p, sizeof(Vec) * n->momenta);
            const double action = try_move(n, &n->best, sign * size, direction);
            if (action < lowest) lowest = action, best_size = sign * size;
            if (last < fmin(action, n->best.action)) break;
            last = action;
        }
    }
    if (best_size == 0) return 0;
    try_move(n, &n->best, best_size, direction);
    swap(&n->best, &n->trial);
    return 1;
}

static void descend(Newton *n, Descent *out, const double *sizes, double *gains, double *actions) {
    Mesh *mesh = &n->mesh;
    Step step = {.damping = out->give_up < INFINITY ? TRUST * out->give_up : INFINITY};
    n->has_many_turns = most_swings(mesh, n->here.z) >= MANY_SWINGS;
    for (;;) {
        mesh->scale = out->steps ? n->here.action : out->scale;
        evaluate(n, &n->here, &n->expansion, 1);
        n->has_squares = 0, out->positive = 0, out->decrement = INFINITY;
        const double action = actions[out->steps++] = n->here.action, goal = out->accuracy * action + mesh->floor;
        set_anchoring(n);
        if (action == INFINITY || !suited_step(n, &step, goal)) return;
        if (out->steps == 1)
            for (long e = 0, k = 0; e < mesh->elements; e++, k += mesh->stride)
                gains[e] = fabs(dot(mesh->stride, n->expansion.gradient + k, n->change + k)) / 2;
        /* Under a brake, the gain of an unbraked step is known only to be about as large as the brake, or larger. */
        out->decrement = fmax(step.decrement, step.brake), out->positive = step.theta == 1;
        if (out->steps >= out->max_steps || mesh->work > out->max_work) return;
        if (out->steps == 1 && out->decrement > out->give_up) return;
        if (out->positive && out->decrement <= goal) {
            /* The step is at hand, and sharpens what is of first order in the path: sensitivities and prefactors. */
            momentum_change(mesh, &n->expansion, n->change, n->dp);
            expect_momenta(n, 1, sizes);
            if (try_move(n, &n->here, 1, n->change) <= action) swap(&n->here, &n->trial);
            return;
        }
        /* Steps that gain a fraction of what they promise are fighting the mesh, which the caller can improve. */
        if (out->steps > 6 && actions[out->steps - 6] - action < step.decrement / 2) return;
        if (out->steps > 2 && widest_span(mesh, &n->here) > out->max_span) return;
        int moved = out->decrement > mesh->floor && line_search(n, &step, sizes);
        if (!out->positive && step.decrement < fmax(1e-4 * action, goal)) {
            if (!moved) {
                memcpy(n->best.z, n->here.z, sizeof(double) * mesh->unknowns);
                memcpy(n->best.p, n->here.p, sizeof(Vec) * n->momenta);
                n->best.action = action;
            }
            moved |= downhill(n, fmin(step.decrement, mesh->floor));
        }
        if (!moved) return;
        swap(&n->here, &n->best);
        step.brake = step.brake > fmax(1e-3 * step.decrement, goal) ? step.brake / 10 : 0;
        step.damping = TRUST * fmax(step.decrement / 30, goal);
    }
}

/* Hands out one block of memory piece by piece. Without a block it only adds up the sizes. */
typedef struct { char *block; size_t used; } Arena;

static void *carve(Arena *arena, long count, size_t size) {
    void *piece = arena->block ? arena->block + arena->used : NULL;
    arena->used += (count * size + sizeof(Vec) - 1) / sizeof(Vec) * sizeof(Vec);
    return piece;
}

static void lay_out(Newton *n, Arena *arena) {
    Mesh *mesh = &n->mesh;
    const long d = mesh->d, nodes = (long)mesh->batches * mesh->nodes, entries = (long)mesh->batches * mesh->entries;
    mesh->place = carve(arena, mesh->order, sizeof(int));
    mesh->scratch = carve(arena, scratch_size(mesh->net, mesh->degree), sizeof(Vec));
    Path *paths[] = {&n->here, &n->best, &n->trial};
    for (int k = 0; k < 3; k++) {
        paths[k]->z = carve(arena, mesh->unknowns, sizeof(double));
        paths[k]->p = carve(arena, n->momenta, sizeof(Vec));
        paths[k]->terms = carve(arena, 2 * nodes, sizeof(Vec));
        paths[k]->spans = carve(arena, mesh->batches, sizeof(Vec));
    }
    double **vectors[] = {&n->change, &n->move, &n->spare, &n->stiffness, &n->anchoring, &n->squares.gradient};
    for (int k = 0; k < 6; k++) *vectors[k] = carve(arena, mesh->unknowns, sizeof(double));
    n->dp = carve(arena, n->momenta, sizeof(Vec)), n->expected = carve(arena, n->momenta, sizeof(Vec));
    n->expansion.linear = n->squares.linear = carve(arena, nodes * linear_size(d), sizeof(Vec));
    n->matrix.slides = n->expansion.slides = n->squares.slides = carve(arena, mesh->batches * (d + 1), sizeof(Vec));
    n->factor.joints = carve(arena, (mesh->elements + 1) * 2 * d * d, sizeof(double));
    n->factor.elements = carve(arena, entries, sizeof(Vec));
    n->matrix.full = n->expansion.matrix = carve(arena, entries, sizeof(Vec));
    n->matrix.squares = n->squares.matrix = carve(arena, entries, sizeof(Vec));
}

/* Rows (elements·count, width) of plain numbers, to and from batches. */
static void into_lanes(const Mesh *mesh, long length, const double *rows, Vec *lanes) {
    for (long e = 0; e < mesh->batches * LANE_COUNT; e++) {
        const double *from = rows + (e < mesh->elements ? e : mesh->elements - 1) * length;
        for (long k = 0; k < length; k++) lanes[e / LANE_COUNT * length + k][e % LANE_COUNT] = from[k];
    }
}

static void from_lanes(const Mesh *mesh, long length, const Vec *lanes, double *rows) {
    for (long e = 0; e < mesh->elements; e++)
        for (long k = 0; k < length; k++) rows[e * length + k] = lanes[e / LANE_COUNT * length + k][e % LANE_COUNT];
}

/* Descends from the path z, with the momenta p as a first guess, or with max_steps = 0 only evaluates it.

   `ends` has six rows of d: the origin, the crowding, the amount per unit of each coordinate, whether it is free at
   the end (0 or 1), its price there, and whether it fades away.

   `results` holds, one after the other: z (unknowns) and p (elements·nodes, d), which are
   read and overwritten; terms (elements·nodes, 2); the gradient (unknowns); each element's span, and its share of the
   first step's gain; and the action at the start of each step (max_steps). Returns 0 if there is no memory. */
int minimise(const Network *net, const Rule *rule, const double *ends, Descent *descent, double *results) {
    const int d = net->d, degree = rule->degree, nodes = degree + 2, elements = descent->elements;
    const double *sizes = ends + 2 * d;
    Newton n = {.price = ends + 4 * d};
    Mesh *mesh = &n.mesh;
    mesh->net = net, mesh->origin = ends, mesh->crowding = ends + d, mesh->floor = descent->floor;
    mesh->d = d, mesh->degree = degree, mesh->nodes = nodes, mesh->elements = elements;
    mesh->batches = (elements + LANE_COUNT - 1) / LANE_COUNT;
    mesh->stride = degree * d + 1, mesh->unknowns = elements * mesh->stride + d;
    mesh->inner = mesh->stride - d, mesh->order = mesh->stride + d, mesh->entries = row_start(mesh->order);
    n.momenta = (long)mesh->batches * nodes * d;

    Arena arena = {0};
    lay_out(&n, &arena);
    char *memory = malloc(arena.used + sizeof(Vec));
    if (!memory) return 0;
    arena = (Arena){memory + sizeof(Vec) - (size_t)memory % sizeof(Vec), 0};
    lay_out(&n, &arena);

    int free_at_end[d], linked[d];
    double trace[d];
    for (int i = 0; i < d; i++) {
        free_at_end[i] = ends[3 * d + i] != 0, linked[i] = ends[5 * d + i] != 0;
        trace[i] = log(TRACE * mesh->floor / (sizes[i] * ends[i]));
        mesh->place[mesh->inner + i] = i, mesh->place[mesh->inner + d + i] = mesh->stride + i;
    }
    n.matrix.stiffness = n.stiffness, n.matrix.free = free_at_end, n.matrix.linked = linked, mesh->trace = trace;
    for (int r = 0; r < mesh->inner; r++) mesh->place[r] = r < mesh->inner - 1 ? d + 1 + r : d;
    for (long k = 0; k < mesh->unknowns; k++) n.anchoring[k] = 1;
    for (int k = 0; k < nodes; k++) {
        mesh->weight[k] = splat(rule->weight[k]);
        for (int b = 0; b <= degree; b++) {
            mesh->value[b][k] = splat(rule->value[k * (degree + 1) + b]);
            mesh->slope[b][k] = splat(rule->slope[k * (degree + 1) + b]);
        }
    }

    double *z = results, *p = z + mesh->unknowns, *terms = p + (long)elements * nodes * d;
    double *gradient = terms + 2L * elements * nodes, *spans = gradient + mesh->unknowns, *gains = spans + elements;
    n.expansion.gradient = gradient;
    memcpy(n.here.z, z, sizeof(double) * mesh->unknowns);
    into_lanes(mesh, nodes * d, p, n.here.p);
    if (descent->max_steps) descend(&n, descent, sizes, gains, gains + elements);
    else evaluate(&n, &n.here, NULL, 1);
    descent->action = n.here.action, descent->traffic = n.expansion.traffic, descent->work = mesh->work;
    memcpy(z, n.here.z, sizeof(double) * mesh->unknowns);
    if (n.here.action < INFINITY) {
        descent->widest = widest_span(mesh, &n.here);
        from_lanes(mesh, nodes * d, n.here.p, p), from_lanes(mesh, 2 * nodes, n.here.terms, terms);
        from_lanes(mesh, 1, n.here.spans, spans);
    }
    free(memory);
    return 1;
}
