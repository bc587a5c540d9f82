/* Newton's iteration on one mesh, down to a path whose second variation is positive. newton.h names its parts, and
   escapes/newton.py calls it. */
#include "newton.h"

static const double TRACE = 100;       /* an amount is negligible if all of it is worth less than this many floors */
static const double NEAR_SADDLE = 1e-4; /* of the action: the decrement below which negative curvature is followed */

STRUCT(Descent,
    int elements;
    double scale; /* about the action */
    double floor; /* an action too small to matter. It is also the least shift. */
    double softness; /* as in galerkin.h */
    int slides;      /* whether the path may slide through the elements, however many turns it has */
    /* When to stop: */
    double accuracy;       /* once a step would gain less than this share of the action */
    double max_first_gain; /* at once, if the first step would gain more */
    double max_span;       /* once an element spans more e-folds */
    double max_work;
    int max_steps; /* with 0, the path is only evaluated */
    /* Results: */
    int steps, positive;
    double action, slips, decrement, traffic, work;
);

Path new_path(const Mesh *mesh) {
    return (Path){
        .z = NEW(double, mesh->unknowns), .p = NEW(Vec, momenta_count(mesh)),
        .terms = NEW(Vec, 2L * mesh->batches * mesh->nodes), .spans = NEW(Vec, mesh->batches),
    };
}

/* What an evaluation starts from: the unknowns and the momenta. */
void copy_path(const Mesh *mesh, const Path *from, Path *to) {
    memcpy(to->z, from->z, sizeof(double) * mesh->unknowns);
    memcpy(to->p, from->p, sizeof(Vec) * momenta_count(mesh));
}

/* The action with the terminal penalty. */
void evaluate_objective(Mesh *mesh, const Ends *ends, Path *path, Expansion *expansion) {
    evaluate_path(mesh, path, expansion, 1);
    for (int i = 0, k = mesh->unknowns - mesh->d; i < mesh->d; i++, k++) {
        const double penalty = ends->price[i] > 0 ? ends->price[i] * mesh->origin[i] * exp(path->z[k]) : 0;
        path->action += penalty;
        if (expansion) expansion->gradient[k] += penalty;
    }
}

static double widest_span(const Mesh *mesh, const Path *path) {
    double widest = 0;
    for (int batch = 0; batch < mesh->batches; batch++) EACH_LANE widest = fmax(widest, path->spans[batch][lane]);
    return widest;
}

static void iterate(Mesh *mesh, const Ends *ends, Path *here, Descent *run, double *gradient, double *gains,
                    double *actions) {
    Direction d = new_direction(mesh, ends, here->z, gradient, run->max_first_gain);
    d.has_many_turns &= !run->slides;
    Search search = new_search(mesh);
    for (;;) {
        evaluate_objective(mesh, ends, here, &d.expansion);
        const double action = here->action, goal = run->accuracy * action + mesh->floor;
        actions[run->steps++] = action;
        run->traffic = d.expansion.traffic;
        run->positive = 0;
        run->decrement = INFINITY;
        if (action == INFINITY || !find_direction(mesh, &d, here, goal)) return;
        for (long e = 0, k = 0; run->steps == 1 && e < mesh->elements; e++, k += mesh->stride)
            gains[e] = fabs(dot(mesh->stride, gradient + k, d.step + k)) / 2;
        run->positive = is_unmodified(&d.matrix);
        run->decrement = fmax(d.decrement, d.shift); /* an unshifted step would gain about the shift, or more */

        if (run->steps >= run->max_steps || mesh->work > run->max_work) return;
        if (run->steps == 1 && run->decrement > run->max_first_gain) return;
        if (run->positive && run->decrement <= goal) {
            full_step(mesh, ends, &search, &d, here); /* it sharpens what is of first order, such as the prefactor */
            return;
        }
        if (run->steps > 2 && widest_span(mesh, here) > run->max_span) return;

        const double fraction = run->decrement > mesh->floor ? line_search(mesh, ends, &search, &d, here) : 0;
        int moved = fraction > 0;
        if (moved) resize_region(mesh, &d, fraction);
        const int is_near_saddle = !run->positive && d.decrement < fmax(NEAR_SADDLE * action, goal);
        if (is_near_saddle && negative_curvature(mesh, &d, d.step))
            moved |= two_sided_search(mesh, ends, &search, d.step, fmin(d.decrement, mesh->floor), here);
        if (!moved) return;
        lower_shifts(&d, goal);
        mesh->scale = here->action;
    }
}

static Mesh new_mesh(const Network *net, const Rule *rule, const Ends *ends, const double *origin,
                     const double *crowding, const Descent *run) {
    const int d = net->d, degree = rule->degree, stride = degree * d + 1;
    double *trace = NEW(double, d);
    Mesh mesh = {
        .net = net, .origin = origin, .crowding = crowding, .scale = run->scale, .floor = run->floor, .trace = trace,
        .d = d, .degree = degree, .nodes = degree + 2, .timed = ends->timed, .softness = run->softness,
        .elements = run->elements, .batches = (run->elements + LANE_COUNT - 1) / LANE_COUNT,
        .stride = stride, .unknowns = run->elements * stride + d,
        .inner = stride - d, .order = stride + d, .entries = row_start(stride + d),
        .place = NEW(int, stride + d), .scratch = NEW(Vec, scratch_size(net, degree)),
    };
    for (int r = 0; r < mesh.inner; r++) mesh.place[r] = r < mesh.inner - 1 ? d + 1 + r : d;
    for (int i = 0; i < d; i++) {
        mesh.place[mesh.inner + i] = i;
        mesh.place[mesh.inner + d + i] = stride + i;
        trace[i] = log(TRACE * run->floor / (ends->sizes[i] * origin[i]));
    }
    for (int k = 0; k < mesh.nodes; k++) {
        mesh.weight[k] = splat(rule->weight[k]);
        for (int b = 0; b <= degree; b++) {
            mesh.value[b][k] = splat(rule->value[k * (degree + 1) + b]);
            mesh.slope[b][k] = splat(rule->slope[k * (degree + 1) + b]);
        }
    }
    return mesh;
}

/* From a row of `length` numbers for each element to batches, and back. */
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

/* Descends from the path z, with p as a first guess of its momenta, and overwrites both. The other arrays are results,
   which `Minimum` in escapes/newton.py explains. */
EXPORT(void, minimise, const Network *net, const Rule *rule, const Ends *ends LENGTH(net->d), Descent *run,
       const double *origin LENGTH(net->d), const double *crowding LENGTH(net->d),
       double *z LENGTH(run->elements * (rule->degree * net->d + 1) + net->d),
       double *p LENGTH(run->elements * (rule->degree + 2) * net->d),
       double *terms LENGTH(run->elements * (rule->degree + 2) * 2),
       double *gradient LENGTH(run->elements * (rule->degree * net->d + 1) + net->d),
       double *spans LENGTH(run->elements), double *gains LENGTH(run->elements),
       double *actions LENGTH(run->max_steps)) {
    OPEN_ARENA();
    Mesh mesh = new_mesh(net, rule, ends, origin, crowding, run);
    Path here = new_path(&mesh);
    memcpy(here.z, z, sizeof(double) * mesh.unknowns);
    into_lanes(&mesh, mesh.nodes * mesh.d, p, here.p);
    run->steps = 0;
    if (run->max_steps) iterate(&mesh, ends, &here, run, gradient, gains, actions);
    else evaluate_objective(&mesh, ends, &here, NULL);
    run->action = here.action;
    run->slips = here.slips;
    run->work = mesh.work;
    memcpy(z, here.z, sizeof(double) * mesh.unknowns);
    if (here.action == INFINITY) return;
    from_lanes(&mesh, mesh.nodes * mesh.d, here.p, p);
    from_lanes(&mesh, 2 * mesh.nodes, here.terms, terms);
    from_lanes(&mesh, 1, here.spans, spans);
}
