/* The action of a path, with its gradient and each element's Hessian. galerkin.h has the layout.

   With v = (dx/du)·u′/h, the action is Σ ∫ h·L(t, x, v) ds, where L = max_p p·v − H, and

       δ²L = (δv − H_px δx)ᵀ H_pp⁻¹ (δv − H_px δx) − δxᵀ H_xx δx.

   The curvature of x(u) adds a multiple of the gradient to that, and is left out: it vanishes at a minimum, and until
   then only spoils convexity. The first term above is never negative. `theta` weighs the rest, so 1 gives Newton's
   matrix and 0 Gauss–Newton's. The rest vanishes with p, and is dropped where the path costs next to nothing:
   there it is only the path's error, and would make a family of free relaxations look like a way downhill.

   On a soft mesh, L is max_p p·v − H − ½·Σ softness·(p·dx/du)²/h, as if each u had a little noise of its own. The path
   may then slip from the way that the reactions take it, and no element is stiffer than 1/softness.

   The path begins at t = 0. Where its duration is given, or the rates read the time, the mesh is `timed`: the durations
   are held, so ∂H/∂t is never needed, and an edge that lies on a jump of the rates stays there. */
#include "galerkin.h"
#include "hamiltonian.h"

/* The action hardly notices where one element ends and the next begins. These stiffnesses, relative to each element's
   own, take that freedom out of the matrix: against moving an element's end along the path, and against changing a
   duration. They change the steps and not the minimum. The values are empirical: much larger ones can stall the
   descent, and at zero the matrix is singular. */
static const double SLIDE = 1e-6, STRETCH = 1e-4;
/* An abundant species on a fast relaxation makes an element far stiffer than the whole action is large. Beyond this
   ratio the two stop growing, or they would freeze it. They keep the share ROUNDING, which the factorisation needs. */
static const double STIFFEST = 10, ROUNDING = 1e-7;
/* In an element that costs less than this many floors, only the sum of squares is kept. But an abundant species costs
   next to nothing even where it bears the whole force of the climb, which `bears_force` tells. */
static const double NEGLIGIBLE = 30;

/* What is known at one node. */
typedef struct {
    Hamiltonian h;
    Vec *x_u, *v_u;       /* the slopes of x and of v by u, in each coordinate */
    Vec *residual, *step; /* v − H_p, and the Newton step for p that it calls for */
    Vec *noise;           /* what a soft mesh adds to the diagonal of H_pp */
} Node;

long scratch_size(const Network *net, int degree) {
    const long d = net->d, nodes = degree + 2, order = (degree + 1) * d + 1;
    return hamiltonian_size(net) + d * d + 5 * d + 2 * order + nodes * (3 * d * d + 4 * d);
}

/* The first of the d rows of the polynomial b among an element's unknowns. */
INLINE int first_row(int b, int d, int degree) {
    return b == 0 ? (degree - 1) * d + 1 : b == degree ? degree * d + 1 : (b - 1) * d;
}

/* A coordinate and its slope at a node, from the element's unknowns. */
INLINE void polynomial_at(const Mesh *mesh, const Vec *local, int node, int i, Vec *u, Vec *du) {
    *u = *du = splat(0);
    for (int b = 0; b <= mesh->degree; b++) {
        const Vec coefficient = local[first_row(b, mesh->d, mesh->degree) + i];
        *u += mesh->value[b][node] * coefficient;
        *du += mesh->slope[b][node] * coefficient;
    }
}

/* The transpose of that: adds to the element's unknowns what acts on a coordinate and on its slope at a node. */
INLINE void spread_from(const Mesh *mesh, Vec *local, int node, int i, Vec on_value, Vec on_slope) {
    for (int b = 0; b <= mesh->degree; b++) {
        const int row = first_row(b, mesh->d, mesh->degree) + i;
        local[row] += mesh->value[b][node] * on_value + mesh->slope[b][node] * on_slope;
    }
}

/* The Legendre transform: solves H_p(p) = v from the p that is passed in, or failing that from zero. On success the
   step that remains is so small that Taylor's formula can take it, and changes L by less than `slack`. */
INLINE int solve_momentum(Mesh *mesh, Node *n, const Vec *v, Vec *p, Vec slack) {
    const Network *net = mesh->net;
    const int d = net->d;
    Flags restarted = {0};
    for (int k = 0; k < 2 * MAX_NEWTON; k++) {
        mesh->work += 60 * net->channels + d * d * (d / 3 + 6) + 60;
        by_momentum(&n->h, p, 2);
        for (int i = 0; i < d; i++) n->residual[i] = v[i] - n->h.H_p[i];
        for (int i = 0; i < d && mesh->softness; i++) {
            n->residual[i] -= n->noise[i] * p[i];
            n->h.H_pp[i * d + i] += n->noise[i];
        }
        factorise(d, n->h.H_pp, n->h.H_pp);
        solve(d, n->h.H_pp, n->residual, n->step);
        const Vec size = n->h.exponent, norm = momentum_norm(&n->h, n->step);
        const Vec third_order = norm * lane_dot(d, n->step, n->residual);
        const Flags sound = (Flags)(magnitude(third_order) < INFINITY);
        const Flags tiny = (Flags)(norm < 1e-13) | ((Flags)(norm < 1e-6) & (Flags)(norm < 1e-6 * size));
        const Flags harmless = (Flags)(norm < 1e-4) & (Flags)(norm < 1e-3 * size) & (Flags)(third_order < slack);
        const Flags done = sound & (tiny | harmless);
        if (all(done)) return 1;
        const Flags lost = k == MAX_NEWTON ? ~done : ~sound;
        if (any(lost & restarted)) return 0;
        restarted |= lost;
        const Vec fraction = damping(norm);
        for (int i = 0; i < d; i++) p[i] = only(~lost, p[i] + fraction * n->step[i]);
    }
    return 0;
}

/* M = H_pp⁻¹ in full, from its factor. */
INLINE void invert(int d, const Vec *L, Vec *M) {
    for (int j = d - 1; j >= 0; j--)
        for (int i = j; i >= 0; i--) {
            Vec sum = i == j ? L[j * d + j] : splat(0);
            for (int k = i + 1; k < d; k++) sum -= L[k * d + i] * M[j * d + k];
            M[j * d + i] = M[i * d + j] = sum;
        }
}

/* The second derivatives in (u, u′, η) at an element's nodes, times their weights. The node is the last index. */
typedef struct { Vec *uu, *su, *ss, *eu, *es, ee; } Curvature;

/* One node's part of that. `linear` receives M, A (row j is the response of v − H_p to u_j), x_u/h, v, and h·weight. */
INLINE void curvature_at(const Mesh *mesh, Node *n, int node, const Vec *v, Vec h, Vec theta, Vec *MA, Vec *linear,
                         Curvature *c) {
    const int d = mesh->d, nodes = mesh->nodes;
    const Vec time = mesh->weight[node] * h, per_h = 1 / h, *x_u = n->x_u;
    Vec *M = linear, *A = M + d * d, *speed = A + d * d, squares = splat(0);
    invert(d, n->h.H_pp, M);
    for (int j = 0; j < d; j++) {
        for (int i = 0; i < d; i++) A[j * d + i] = -n->h.H_px[i * d + j] * x_u[j];
        A[j * d + j] += n->v_u[j];
        speed[j] = x_u[j] * per_h;
        speed[d + j] = v[j];
        for (int i = 0; i < d; i++) MA[j * d + i] = lane_dot(d, M + i * d, A + j * d);
    }
    speed[2 * d] = time;
    for (int i = 0; i < d; i++) {
        const Vec Mv = lane_dot(d, M + i * d, v), scale = time * speed[i], bend = theta * x_u[i];
        for (int j = 0; j < d; j++) c->su[(i * d + j) * nodes + node] = scale * MA[j * d + i];
        for (int j = 0; j <= i; j++) {
            c->ss[(i * d + j) * nodes + node] = scale * M[i * d + j] * speed[j];
            const Vec indefinite = bend * n->h.H_xx[i * d + j] * x_u[j];
            c->uu[(i * d + j) * nodes + node] = time * (lane_dot(d, A + i * d, MA + j * d) - indefinite);
        }
        c->eu[i * nodes + node] = -time * (lane_dot(d, MA + i * d, v) + bend * n->h.H_x[i]);
        c->es[i * nodes + node] = -scale * Mv;
        squares += v[i] * Mv;
    }
    c->ee = time * squares;
}

INLINE Vec *entry(Vec *matrix, int row, int column) {
    return matrix + (row > column ? row_start(row) + column : row_start(column) + row);
}

/* An element's matrix from the curvature at its nodes. With the degree a constant, the sums unroll. */
INLINE void assemble(const Mesh *mesh, const int degree, const Curvature *c, Vec *matrix) {
    const int d = mesh->d, nodes = degree + 2;
    for (int i = 0; i < d; i++) {
        for (int j = 0; j <= i; j++) {
            const Vec *uu = c->uu + (i * d + j) * nodes, *ss = c->ss + (i * d + j) * nodes;
            const Vec *su = c->su + (i * d + j) * nodes, *us = c->su + (j * d + i) * nodes;
            for (int b = 0; b <= degree; b++) {
                Vec by_value[MAX_NODES], by_slope[MAX_NODES];
                for (int k = 0; k < nodes; k++) {
                    by_value[k] = mesh->value[b][k] * uu[k] + mesh->slope[b][k] * us[k];
                    by_slope[k] = mesh->value[b][k] * su[k] + mesh->slope[b][k] * ss[k];
                }
                for (int a = i == j ? b : 0; a <= degree; a++) {
                    Vec values = mesh->value[a][0] * by_value[0], slopes = mesh->slope[a][0] * by_slope[0];
                    for (int k = 1; k < nodes; k++) {
                        values += mesh->value[a][k] * by_value[k];
                        slopes += mesh->slope[a][k] * by_slope[k];
                    }
                    *entry(matrix, first_row(a, d, degree) + i, first_row(b, d, degree) + j) = values + slopes;
                }
            }
        }
        for (int a = 0; a <= degree; a++)
            *entry(matrix, first_row(a, d, degree) + i, mesh->inner - 1) =
                lane_dot(nodes, mesh->value[a], c->eu + i * nodes) + lane_dot(nodes, mesh->slope[a], c->es + i * nodes);
    }
}

/* x and v at the nodes. Returns the element's span. */
INLINE Vec sample_element(const Mesh *mesh, const Vec *local, Vec h, Vec *xs, Vec *vs) {
    const int d = mesh->d;
    const Vec per_h = 1 / h;
    Vec span = splat(0);
    for (int i = 0; i < d; i++) {
        const Vec right = local[mesh->inner + d + i];
        Vec last = local[mesh->inner + i], highest = larger(last, right), travel = splat(0), u, du;
        for (int k = 0; k < mesh->nodes; k++) {
            polynomial_at(mesh, local, k, i, &u, &du);
            Vec x = mesh->origin[i] * lane_exp(u), room = splat(1);
            if (mesh->crowding[i]) {
                room = 1 / (1 + mesh->crowding[i] * x);
                x *= room;
            }
            xs[k * d + i] = x;
            vs[k * d + i] = x * room * du * per_h;
            travel += magnitude(u - last);
            highest = larger(highest, u);
            last = u;
        }
        span = larger(span, only((Flags)(highest > mesh->trace[i]), travel + magnitude(right - last)));
    }
    return span;
}

/* The times of the nodes of a batch, whose first element begins at the time `clock`. Moves that on to the next
   batch. */
INLINE void node_times(const Mesh *mesh, int used, Vec h, double *clock, Vec *times) {
    Vec start = splat(0);
    EACH_LANE { /* the copies that fill up the last batch have the times of the last element */
        start[lane] = lane < used ? *clock : start[used - 1];
        if (lane < used) *clock += h[lane];
    }
    for (int k = 0; k < mesh->nodes; k++) times[k] = start + mesh->value[mesh->degree][k] * h;
}

/* Adds a node's part of the gradient. The momentum's last step is taken by Taylor's formula. */
INLINE void gradient_at(const Mesh *mesh, Node *n, int node, const Vec *x, const Vec *v, const Vec *p, Vec time,
                        Vec *gradient) {
    const int d = mesh->d;
    Vec *H_x = n->h.H_x;
    for (int i = 0; i < d; i++)
        for (int j = 0; j < d; j++) H_x[j] += n->step[i] * n->h.H_px[i * d + j];
    for (int i = 0; i < d; i++) {
        const Vec full = mesh->crowding[i] * x[i];
        n->x_u[i] = x[i] * (1 - full);
        n->v_u[i] = v[i] * (1 - 2 * full);
        const Vec on_value = time * (n->v_u[i] * p[i] - n->x_u[i] * H_x[i]);
        spread_from(mesh, gradient, node, i, on_value, mesh->weight[node] * n->x_u[i] * p[i]);
    }
}

/* What the noise of a soft mesh adds to H_px and H_xx, beyond what taking the slip out of v accounts for. */
INLINE void soften_curvature(const Mesh *mesh, Node *n, const Vec *x, const Vec *p) {
    for (int i = 0, d = mesh->d; i < d; i++) {
        const Vec full = mesh->crowding[i] * x[i], slip = n->noise[i] * p[i] / n->x_u[i];
        n->h.H_px[i * d + i] += slip * (1 - 2 * full);
        n->h.H_xx[i * d + i] += slip * p[i] / n->x_u[i] * (1 - 6 * full * (1 - full));
    }
}

/* Whether the mean of some p·x over an element is more than a negligible cost would give an amount as large as the
   action. The mean leaves out the error of p, which is orthogonal to the polynomials. */
INLINE Flags bears_force(const Mesh *mesh, const Vec *xs, const Vec *p) {
    Vec most = splat(0);
    for (int i = 0, d = mesh->d; i < d; i++) {
        Vec mean = splat(0);
        for (int k = 0; k < mesh->nodes; k++) mean += mesh->weight[k] * xs[k * d + i] * p[k * d + i];
        most = larger(most, mean * mean);
    }
    return (Flags)(most > NEGLIGIBLE * mesh->floor * mesh->scale);
}

/* Adds SLIDE and STRETCH to an element's matrix, and fills its `slides`. `motion` is ∫ vᵀ H_pp⁻¹ v dt, and `first` the
   first node's share of that. */
INLINE void fix_gauge(const Mesh *mesh, const Curvature *c, Vec motion, Vec first, Vec *matrix, Vec *slides) {
    const int d = mesh->d, inner = mesh->inner;
    const Vec hold = ROUNDING + STIFFEST * mesh->scale / (STIFFEST * mesh->scale + motion);
    const Flags moves = (Flags)(first > 0);
    *entry(matrix, inner - 1, inner - 1) += STRETCH * hold * motion;
    slides[d] = only(moves, first / mesh->weight[0]);
    for (int i = 0; i < d; i++) slides[i] = only(moves, c->es[i * mesh->nodes] / first);
    for (int i = 0; i < d; i++)
        for (int j = 0; j <= i; j++)
            *entry(matrix, inner + i, inner + j) += SLIDE * hold * slides[d] * slides[i] * slides[j];
}

/* Takes the duration out of an element's matrix, in place of `fix_gauge`. */
INLINE void hold_duration(const Mesh *mesh, Vec *matrix, Vec *slides) {
    const int duration = mesh->inner - 1;
    for (int r = 0; r < mesh->order; r++) *entry(matrix, r, duration) = splat(r == duration);
    memset(slides, 0, sizeof(Vec) * (mesh->d + 1));
}

/* Fills in a path from its z, with its p as a first guess. The action is infinite if the path cannot be taken.
   With an `expansion`, fills that too. */
MULTIVERSIONED(void, evaluate_path, (Mesh *mesh, Path *path, Expansion *expansion, double theta),
               (mesh, path, expansion, theta)) {
    const Network *net = mesh->net;
    const int d = mesh->d, nodes = mesh->nodes, duration = mesh->inner - 1, order = expansion ? 2 : 0;
    Vec *space = mesh->scratch, times[MAX_NODES];
    Node n = {.h = hamiltonian_in(net, take(&space, hamiltonian_size(net)))};
    n.residual = take(&space, d);
    n.step = take(&space, d);
    n.x_u = take(&space, d);
    n.v_u = take(&space, d);
    n.noise = take(&space, d);
    Vec *local = take(&space, mesh->order), *gradient = take(&space, mesh->order), *MA = take(&space, d * d);
    Vec *xs = take(&space, nodes * d), *vs = take(&space, nodes * d);
    Curvature c;
    c.uu = take(&space, nodes * d * d);
    c.su = take(&space, nodes * d * d);
    c.ss = take(&space, nodes * d * d);
    c.eu = take(&space, nodes * d);
    c.es = take(&space, nodes * d);

    double action = 0, clock = 0;
    path->action = INFINITY;
    path->slips = 0;
    if (expansion) {
        memset(expansion->gradient, 0, sizeof(double) * mesh->unknowns);
        expansion->traffic = 0;
    }
    for (long batch = 0; batch < mesh->batches; batch++) {
        gather(mesh, batch, path->z, local);
        const Vec h = lane_exp(local[duration]);
        Vec cost = splat(0), traffic = splat(0), stiffness = splat(0), first_motion = splat(0), motion = splat(0);
        Vec slips = splat(0);
        node_times(mesh, lanes_used(mesh, batch), h, &clock, times);
        path->spans[batch] = sample_element(mesh, local, h, xs, vs);
        if (expansion) memset(gradient, 0, sizeof(Vec) * mesh->order);
        const Flags is_loaded = expansion ? bears_force(mesh, xs, path->p + batch * nodes * d) : (Flags){0};
        for (int k = 0; k < nodes; k++) {
            const long node = batch * nodes + k;
            const Vec *x = xs + k * d, time = mesh->weight[k] * h;
            Vec *v = vs + k * d, *p = path->p + node * d, *term = path->terms + 2 * node;
            if (k % POINTS_PER_BLOCK == 0) {
                const int count = nodes - k < POINTS_PER_BLOCK ? nodes - k : POINTS_PER_BLOCK;
                load_points(&n.h, count, times + k, x, order);
                mesh->work += 8 * tape_length(net, order) * count;
            }
            if (!select_point(&n.h, k % POINTS_PER_BLOCK)) return;
            for (int i = 0; i < d && mesh->softness; i++) {
                const Vec x_u = x[i] * (1 - mesh->crowding[i] * x[i]);
                n.noise[i] = mesh->softness / h * x_u * x_u;
            }
            if (!solve_momentum(mesh, &n, v, p, 1e-3 * mesh->floor / time)) return;
            term[0] = time * (lane_dot(d, p, v) - n.h.H + lane_dot(d, n.step, n.residual) / 2);
            for (int i = 0; i < d && mesh->softness; i++) { /* from here on, v is without the slip */
                const Vec slip = n.noise[i] * (p[i] + n.step[i]);
                term[0] -= time * n.noise[i] * p[i] * p[i] / 2;
                slips += time * slip * (p[i] + n.step[i]) / 2;
                v[i] -= slip;
            }
            term[1] = time * (n.h.H + lane_dot(d, n.step, v));
            if (mesh->timed) term[1] = splat(0);
            cost += term[0];
            traffic += time * n.h.traffic;
            for (int i = 0; i < d; i++) p[i] += n.step[i];
            if (!expansion) continue;

            by_position(&n.h, 2);
            gradient_at(mesh, &n, k, x, v, p, time, gradient);
            gradient[duration] -= term[1];
            const Flags is_costly = (Flags)(term[0] >= mesh->weight[k] * (NEGLIGIBLE * mesh->floor));
            const Vec share = only(is_costly | is_loaded, splat(theta));
            if (mesh->softness) soften_curvature(mesh, &n, x, p);
            curvature_at(mesh, &n, k, v, h, share, MA, expansion->linear + node * linear_size(d), &c);
            stiffness += c.ee - share * term[1];
            motion += c.ee;
            if (k == 0) first_motion = c.ee;
        }
        for (int lane = 0; lane < lanes_used(mesh, batch); lane++) action += cost[lane];
        for (int lane = 0; lane < lanes_used(mesh, batch); lane++) path->slips += slips[lane];
        mesh->work += nodes * d * (4 * mesh->degree + 40);
        if (!expansion) continue;

        for (int lane = 0; lane < lanes_used(mesh, batch); lane++) expansion->traffic += traffic[lane];
        scatter(mesh, batch, gradient, 0, mesh->order, expansion->gradient);
        Vec *matrix = expansion->matrix + batch * mesh->entries;
        if (mesh->degree == 4) assemble(mesh, 4, &c, matrix);
        else assemble(mesh, MAX_DEGREE, &c, matrix);
        *entry(matrix, duration, duration) = stiffness;
        Vec *slides = expansion->slides + batch * (d + 1);
        if (mesh->timed) hold_duration(mesh, matrix, slides);
        else fix_gauge(mesh, &c, motion, first_motion, matrix, slides);
        const int rate_derivatives = net->gradient_count + net->hessian_count;
        mesh->work += nodes * (4 * mesh->entries + d * d * (4 * d + 20) + 12 * rate_derivatives);
    }
    if (fabs(action) < INFINITY) path->action = action;
}

/* dp (batches, nodes, d): what a `change` of z does to the momenta, to first order. */
MULTIVERSIONED(void, momentum_change, (Mesh *mesh, const Expansion *expansion, const double *change, Vec *dp),
               (mesh, expansion, change, dp)) {
    const int d = mesh->d, nodes = mesh->nodes;
    Vec *local = mesh->scratch, *u = local + mesh->order, *residual = u + d, du;
    for (long batch = 0; batch < mesh->batches; batch++) {
        gather(mesh, batch, change, local);
        for (int k = 0; k < nodes; k++, dp += d) {
            const Vec *M = expansion->linear + (batch * nodes + k) * linear_size(d);
            const Vec *A = M + d * d, *speed = A + d * d;
            for (int i = 0; i < d; i++) {
                polynomial_at(mesh, local, k, i, u + i, &du);
                residual[i] = speed[i] * du - speed[d + i] * local[mesh->inner - 1];
            }
            for (int j = 0; j < d; j++)
                for (int i = 0; i < d; i++) residual[i] += A[j * d + i] * u[j];
            for (int i = 0; i < d; i++) dp[i] = lane_dot(d, M + i * d, residual);
        }
    }
    mesh->work += (double)mesh->batches * nodes * d * (5 * d + 4 * mesh->degree + 10);
}

/* force (unknowns): what a change dp of the momenta alone does to the gradient. */
MULTIVERSIONED(void, force_of_momenta, (Mesh *mesh, const Expansion *expansion, const Vec *dp, double *force),
               (mesh, expansion, dp, force)) {
    const int d = mesh->d, nodes = mesh->nodes;
    Vec *local = mesh->scratch;
    memset(force, 0, sizeof(double) * mesh->unknowns);
    for (long batch = 0; batch < mesh->batches; batch++) {
        for (int r = 0; r < mesh->order; r++) local[r] = splat(0);
        for (int k = 0; k < nodes; k++, dp += d) {
            const Vec *A = expansion->linear + (batch * nodes + k) * linear_size(d) + d * d;
            const Vec *speed = A + d * d, time = speed[2 * d];
            for (int i = 0; i < d; i++)
                spread_from(mesh, local, k, i, time * lane_dot(d, A + i * d, dp), time * speed[i] * dp[i]);
            if (!mesh->timed) local[mesh->inner - 1] -= time * lane_dot(d, speed + d, dp);
        }
        scatter(mesh, batch, local, 0, mesh->order, force);
    }
    mesh->work += (double)mesh->batches * nodes * d * (3 * d + 4 * mesh->degree + 10);
}
