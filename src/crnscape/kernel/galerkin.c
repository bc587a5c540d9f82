/* The action of a path, with its gradient and each element's Hessian. galerkin.h has the layout.

   With v = (dx/du)·u′/h, the action is Σ ∫ h·L(x, v) ds, where L = max_p p·v − H, and

       δ²L = (δv − H_px δx)ᵀ H_pp⁻¹ (δv − H_px δx) − δxᵀ H_xx δx.

   The curvature of x(u) adds a multiple of the gradient to that, and is left out: it vanishes at a minimum, and until
   then only spoils convexity. The first term above is never negative. `theta` weighs the rest, so 1 gives Newton's
   matrix and 0 Gauss–Newton's. The rest vanishes with p, and is dropped where the path costs next to nothing:
   there it is only the path's error, and would make a family of free relaxations look like a way downhill. */
#include "galerkin.h"

/* The action hardly notices where one element ends and the next begins. These stiffnesses, relative to each element's
   own, take that freedom out of the matrix: against moving an element's end along the path, and against changing a
   duration. They change the steps and not the minimum. The values are empirical: much larger ones can stall the
   descent, and at zero the matrix is singular. */
static const double SLIDE = 1e-6, STRETCH = 1e-4;
/* An abundant species on a fast relaxation makes an element far stiffer than the whole action is large. Beyond this
   ratio the two stop growing, or they would freeze it. They keep the share ROUNDING, which the factorisation needs. */
static const double STIFFEST = 10, ROUNDING = 1e-7;
/* In an element that costs less than this many floors, only the sum of squares is kept. */
static const double NEGLIGIBLE = 30;

enum { NODES_PER_BLOCK = BLOCK / LANE_COUNT };

/* H and its derivatives at one node. Of H_pp and H_xx only the lower triangles are filled. */
typedef struct {
    Vec *rate, *growth; /* for each slot: its total rate, and exp(±ν·p) − 1 */
    Vec H, traffic, *H_p, *H_pp, *H_x, *H_px, *H_xx;
    Vec *x_u, *v_u;       /* the slopes of x and of v by u, in each coordinate */
    Vec *residual, *step; /* v − H_p, and the Newton step for p that it calls for */
} Node;

long scratch_size(const Network *net, int degree) {
    const long d = net->d, nodes = degree + 2, order = (degree + 1) * d + 1;
    return NODES_PER_BLOCK * (net->all_steps + net->species) + 4 * net->channels + 4 * d * d + 6 * d + 2 * order
           + nodes * (3 * d * d + 4 * d);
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
        *u += mesh->value[b][node] * coefficient, *du += mesh->slope[b][node] * coefficient;
    }
}

/* The transpose of that: adds to the element's unknowns what acts on a coordinate and on its slope at a node. */
INLINE void spread_from(const Mesh *mesh, Vec *local, int node, int i, Vec on_value, Vec on_slope) {
    for (int b = 0; b <= mesh->degree; b++)
        local[first_row(b, mesh->d, mesh->degree) + i] += mesh->value[b][node] * on_value + mesh->slope[b][node] * on_slope;
}

INLINE Vec exponent(const Network *net, int channel, const Vec *p) {
    int k = net->nu.start[channel];
    Vec z = net->nu.value[k] * p[net->nu.column[k]];
    for (k++; k < net->nu.start[channel + 1]; k++) z += net->nu.value[k] * p[net->nu.column[k]];
    return z;
}

/* The largest change of an exponent ν·p that `step` makes. */
INLINE Vec reach(const Network *net, const Vec *step) {
    Vec most = splat(0);
    for (int c = 0; c < net->channels; c++) most = larger(most, magnitude(exponent(net, c, step)));
    return most;
}

/* H, H_p and H_pp. Returns the largest exponent. */
INLINE Vec by_momentum(const Network *net, Node *n, const Vec *p) {
    const int d = net->d, *column = net->nu.column;
    const double *nu = net->nu.value;
    Vec H = splat(0), most = splat(0), cancelling = splat(0);
    for (int i = 0; i < d; i++) {
        n->H_p[i] = splat(0);
        for (int j = 0; j <= i; j++) n->H_pp[i * d + j] = splat(0);
    }
    for (int c = 0; c < net->channels; c++) {
        const Vec z = exponent(net, c, p), size = magnitude(z), up = lane_expm1(size), shrink = 1 / (1 + up);
        const Flags back = (Flags)(z < 0);
        const Vec forward = n->rate[2 * c], backward = n->rate[2 * c + 1], down = -up * shrink;
        n->growth[2 * c] = choose(back, down, up), n->growth[2 * c + 1] = choose(back, up, down);
        const Vec with = choose(back, backward, forward), against = choose(back, forward, backward);
        const Vec gain = with * up, ahead = with + gain, behind = against * shrink;
        const Vec flux = choose(back, behind - ahead, ahead - behind), traffic = ahead + behind;
        H += gain + against * down, most = larger(most, size), cancelling += (with + against) * size;
        for (int k = net->nu.start[c]; k < net->nu.start[c + 1]; k++) {
            n->H_p[column[k]] += nu[k] * flux;
            for (int m = net->nu.start[c]; m <= k; m++) n->H_pp[column[k] * d + column[m]] += nu[k] * nu[m] * traffic;
        }
    }
    n->H = H, n->traffic = cancelling;
    return most;
}

/* Turns H_pp into L D Lᵀ, with 1/D on the diagonal, and solves for the Newton step. That is NaN where there is none. */
INLINE void newton_step(int d, Node *n) {
    Vec *L = n->H_pp, *x = n->step;
    for (int i = 0; i < d; i++) {
        Vec *row = L + i * d, pivot = row[i], right = n->residual[i];
        for (int j = 1; j < i; j++) row[j] -= lane_dot(j, row, L + j * d);
        for (int j = 0; j < i; j++) {
            const Vec scaled = row[j] * L[j * d + j];
            pivot -= scaled * row[j], right -= scaled * x[j];
            row[j] = scaled;
        }
        row[i] = choose((Flags)(pivot > 0) & (Flags)(pivot < INFINITY), 1 / pivot, splat(NAN));
        x[i] = right;
    }
    for (int i = d - 1; i >= 0; i--) {
        Vec sum = x[i] * L[i * d + i];
        for (int j = i + 1; j < d; j++) sum -= L[j * d + i] * x[j];
        x[i] = sum;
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
        const Vec size = by_momentum(net, n, p);
        for (int i = 0; i < d; i++) n->residual[i] = v[i] - n->H_p[i];
        newton_step(d, n);
        const Vec beta = reach(net, n->step), third_order = beta * lane_dot(d, n->step, n->residual);
        const Flags sound = (Flags)(magnitude(third_order) < INFINITY);
        const Flags done = sound & ((Flags)(beta < 1e-13) | ((Flags)(beta < 1e-6) & (Flags)(beta < 1e-6 * size))
                                    | ((Flags)(beta < 1e-4) & (Flags)(beta < 1e-3 * size) & (Flags)(third_order < slack)));
        if (all(done)) return 1;
        const Flags lost = k == MAX_NEWTON ? ~done : ~sound;
        if (any(lost & restarted)) return 0;
        restarted |= lost;
        Vec fraction = splat(1);
        if (any((Flags)(beta > 0.1))) EACH_LANE fraction[lane] = safe_fraction(beta[lane]);
        for (int i = 0; i < d; i++) p[i] = only(~lost, p[i] + fraction * n->step[i]);
    }
    return 0;
}

/* H_x, H_px and H_xx, from the node's column of the tape. */
INLINE void by_position(const Network *net, Node *n, const Vec *tape) {
    const int d = net->d;
    const Sparse B = net->basis, nu = net->nu;
    for (int i = 0; i < d + 2 * d * d; i++) n->H_x[i] = splat(0); /* the three lie one after the other */
    for (const int *e = net->gradient; e < net->gradient + 3 * net->gradient_count; e += 3) {
        const int slot = net->slot[e[0]], c = slot / 2;
        if (slot < 0) continue;
        const Vec growth = n->growth[slot], factor = slot & 1 ? -1 - growth : 1 + growth;
        for (int k = B.start[e[1]]; k < B.start[e[1] + 1]; k++) {
            const Vec slope = tape[e[2] * NODES_PER_BLOCK] * B.value[k], pushed = slope * factor;
            n->H_x[B.column[k]] += only((Flags)(growth != 0), slope * growth);
            for (int m = nu.start[c]; m < nu.start[c + 1]; m++) n->H_px[nu.column[m] * d + B.column[k]] += nu.value[m] * pushed;
        }
    }
    for (const int *e = net->hessian; e < net->hessian + 4 * net->hessian_count; e += 4) {
        const int slot = net->slot[e[0]];
        if (slot < 0) continue;
        const Vec curvature = only((Flags)(n->growth[slot] != 0), tape[e[3] * NODES_PER_BLOCK] * n->growth[slot]);
        for (int k = B.start[e[1]]; k < B.start[e[1] + 1]; k++)
            for (int m = B.start[e[2]]; m < B.start[e[2] + 1]; m++) {
                const Vec term = curvature * (B.value[k] * B.value[m]);
                n->H_xx[B.column[k] * d + B.column[m]] += term;
                if (e[1] != e[2]) n->H_xx[B.column[m] * d + B.column[k]] += term;
            }
    }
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
    invert(d, n->H_pp, M);
    for (int j = 0; j < d; j++) {
        for (int i = 0; i < d; i++) A[j * d + i] = -n->H_px[i * d + j] * x_u[j];
        A[j * d + j] += n->v_u[j], speed[j] = x_u[j] * per_h, speed[d + j] = v[j];
        for (int i = 0; i < d; i++) MA[j * d + i] = lane_dot(d, M + i * d, A + j * d);
    }
    speed[2 * d] = time;
    for (int i = 0; i < d; i++) {
        const Vec Mv = lane_dot(d, M + i * d, v), scale = time * speed[i], bend = theta * x_u[i];
        for (int j = 0; j < d; j++) c->su[(i * d + j) * nodes + node] = scale * MA[j * d + i];
        for (int j = 0; j <= i; j++) {
            c->ss[(i * d + j) * nodes + node] = scale * M[i * d + j] * speed[j];
            c->uu[(i * d + j) * nodes + node] = time * (lane_dot(d, A + i * d, MA + j * d) - bend * n->H_xx[i * d + j] * x_u[j]);
        }
        c->eu[i * nodes + node] = -time * (lane_dot(d, MA + i * d, v) + bend * n->H_x[i]);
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
                    for (int k = 1; k < nodes; k++) values += mesh->value[a][k] * by_value[k], slopes += mesh->slope[a][k] * by_slope[k];
                    *entry(matrix, first_row(a, d, degree) + i, first_row(b, d, degree) + j) = values + slopes;
                }
            }
        }
        for (int a = 0; a <= degree; a++)
            *entry(matrix, first_row(a, d, degree) + i, mesh->inner - 1) =
                lane_dot(nodes, mesh->value[a], c->eu + i * nodes) + lane_dot(nodes, mesh->slope[a], c->es + i * nodes);
    }
}

/* Runs the tape at the nodes from `first` on, as many as a block holds. False if an amount is negative there. */
INLINE int load_nodes(Mesh *mesh, const Vec *xs, int first, int steps, Vec *q, Vec *tape) {
    const Network *net = mesh->net;
    const int left = mesh->nodes - first, count = left < NODES_PER_BLOCK ? left : NODES_PER_BLOCK;
    Flags valid = ~(Flags){0};
    for (int i = 0; i < net->species; i++)
        for (int k = 0; k < count; k++) {
            Vec amount = splat(net->offset[i]);
            for (int m = net->basis.start[i]; m < net->basis.start[i + 1]; m++)
                amount += net->basis.value[m] * xs[(first + k) * net->d + net->basis.column[m]];
            q[i * NODES_PER_BLOCK + k] = amount, valid &= (Flags)(amount >= 0);
        }
    interpret(net->steps, net->values, steps, (const double *)q, count * LANE_COUNT, (double *)tape);
    mesh->work += 8 * steps * count;
    return all(valid);
}

/* Each slot's total rate. False if a rate is negative or not finite. */
INLINE int total_rates(const Network *net, const Vec *tape, Vec *rate) {
    Flags valid = ~(Flags){0};
    for (int s = 0; s < 2 * net->channels; s++) rate[s] = splat(0);
    for (int r = 0; r < net->jumps; r++) {
        if (net->slot[r] < 0) continue;
        const Vec one = tape[net->rates[r] * NODES_PER_BLOCK];
        valid &= (Flags)(one >= 0) & (Flags)(one < INFINITY);
        rate[net->slot[r]] += one;
    }
    return all(valid);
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
            if (mesh->crowding[i]) room = 1 / (1 + mesh->crowding[i] * x), x *= room;
            xs[k * d + i] = x, vs[k * d + i] = x * room * du * per_h;
            travel += magnitude(u - last), highest = larger(highest, u), last = u;
        }
        span = larger(span, only((Flags)(highest > mesh->trace[i]), travel + magnitude(right - last)));
    }
    return span;
}

INLINE Vec *take(Vec **space, long count) { return (*space += count) - count; }

/* Fills in a path from its z, with its p as a first guess. The action is infinite if the path cannot be taken.
   With an `expansion`, fills that too. */
VECTORISED void evaluate_path(Mesh *mesh, Path *path, Expansion *expansion, double theta) {
    const Network *net = mesh->net;
    const int d = mesh->d, nodes = mesh->nodes, duration = mesh->inner - 1;
    Vec *space = mesh->scratch;
    Vec *tape = take(&space, NODES_PER_BLOCK * net->all_steps), *q = take(&space, NODES_PER_BLOCK * net->species);
    Vec *local = take(&space, mesh->order), *gradient = take(&space, mesh->order), *MA = take(&space, d * d);
    Vec *xs = take(&space, nodes * d), *vs = take(&space, nodes * d);
    Node n;
    n.rate = take(&space, 2 * net->channels), n.growth = take(&space, 2 * net->channels);
    n.H_p = take(&space, d), n.H_pp = take(&space, d * d), n.residual = take(&space, d), n.step = take(&space, d);
    n.H_x = take(&space, d), n.H_px = take(&space, d * d), n.H_xx = take(&space, d * d);
    n.x_u = take(&space, d), n.v_u = take(&space, d);
    Curvature c;
    c.uu = take(&space, nodes * d * d), c.su = take(&space, nodes * d * d), c.ss = take(&space, nodes * d * d);
    c.eu = take(&space, nodes * d), c.es = take(&space, nodes * d);

    double action = 0;
    path->action = INFINITY;
    if (expansion) memset(expansion->gradient, 0, sizeof(double) * mesh->unknowns), expansion->traffic = 0;
    for (long batch = 0; batch < mesh->batches; batch++) {
        gather(mesh, batch, path->z, local);
        const Vec h = lane_exp(local[duration]);
        Vec cost = splat(0), traffic = splat(0), stiffness = splat(0), first_stiffness = splat(0), motion = splat(0);
        path->spans[batch] = sample_element(mesh, local, h, xs, vs);
        if (expansion) for (int r = 0; r < mesh->order; r++) gradient[r] = splat(0);
        for (int k = 0; k < nodes; k++) {
            const long node = batch * nodes + k;
            const Vec *x = xs + k * d, *v = vs + k * d, *column = tape + k % NODES_PER_BLOCK, time = mesh->weight[k] * h;
            Vec *p = path->p + node * d, *term = path->terms + 2 * node;
            if (column == tape && !load_nodes(mesh, xs, k, expansion ? net->all_steps : net->rate_steps, q, tape)) return;
            if (!total_rates(net, column, n.rate) || !solve_momentum(mesh, &n, v, p, 1e-3 * mesh->floor / time)) return;
            term[0] = time * (lane_dot(d, p, v) - n.H + lane_dot(d, n.step, n.residual) / 2);
            term[1] = time * (n.H + lane_dot(d, n.step, v));
            cost += term[0], traffic += time * n.traffic;
            for (int i = 0; i < d; i++) p[i] += n.step[i];
            if (!expansion) continue;

            by_position(net, &n, column);
            for (int i = 0; i < d; i++)
                for (int j = 0; j < d; j++) n.H_x[j] += n.step[i] * n.H_px[i * d + j];
            for (int i = 0; i < d; i++) {
                const Vec full = mesh->crowding[i] * x[i];
                n.x_u[i] = x[i] * (1 - full), n.v_u[i] = v[i] * (1 - 2 * full);
                spread_from(mesh, gradient, k, i, time * (n.v_u[i] * p[i] - n.x_u[i] * n.H_x[i]), mesh->weight[k] * n.x_u[i] * p[i]);
            }
            gradient[duration] -= term[1];
            const Vec share = only((Flags)(term[0] >= mesh->weight[k] * (NEGLIGIBLE * mesh->floor)), splat(theta));
            curvature_at(mesh, &n, k, v, h, share, MA, expansion->linear + node * linear_size(d), &c);
            stiffness += c.ee - share * term[1], motion += c.ee;
            if (k == 0) first_stiffness = c.ee;
        }
        for (int lane = 0; lane < lanes_used(mesh, batch); lane++) action += cost[lane];
        mesh->work += nodes * d * (4 * mesh->degree + 40);
        if (!expansion) continue;

        for (int lane = 0; lane < lanes_used(mesh, batch); lane++) expansion->traffic += traffic[lane];
        scatter(mesh, batch, gradient, 0, mesh->order, expansion->gradient);
        Vec *matrix = expansion->matrix + batch * mesh->entries;
        if (mesh->degree == 4) assemble(mesh, 4, &c, matrix);
        else assemble(mesh, MAX_DEGREE, &c, matrix);
        const Vec hold = ROUNDING + STIFFEST * mesh->scale / (STIFFEST * mesh->scale + motion);
        *entry(matrix, duration, duration) = stiffness + STRETCH * hold * motion;
        Vec *along = expansion->slides + batch * (d + 1);
        const Flags moves = (Flags)(first_stiffness > 0);
        along[d] = only(moves, first_stiffness / mesh->weight[0]);
        for (int i = 0; i < d; i++) along[i] = only(moves, c.es[i * nodes] / first_stiffness);
        for (int i = 0; i < d; i++)
            for (int j = 0; j <= i; j++) *entry(matrix, mesh->inner + i, mesh->inner + j) += SLIDE * hold * along[d] * along[i] * along[j];
        mesh->work += nodes * (4 * mesh->entries + d * d * (4 * d + 20) + 12 * (net->gradient_count + net->hessian_count));
    }
    if (fabs(action) < INFINITY) path->action = action;
}

/* dp (batches, nodes, d): what a `change` of z does to the momenta, to first order. */
VECTORISED void momentum_change(Mesh *mesh, const Expansion *expansion, const double *change, Vec *dp) {
    const int d = mesh->d, nodes = mesh->nodes;
    Vec *local = mesh->scratch, *u = local + mesh->order, *residual = u + d, du;
    for (long batch = 0; batch < mesh->batches; batch++) {
        gather(mesh, batch, change, local);
        for (int k = 0; k < nodes; k++, dp += d) {
            const Vec *M = expansion->linear + (batch * nodes + k) * linear_size(d), *A = M + d * d, *speed = A + d * d;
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
VECTORISED void force_of_momenta(Mesh *mesh, const Expansion *expansion, const Vec *dp, double *force) {
    const int d = mesh->d, nodes = mesh->nodes;
    Vec *local = mesh->scratch;
    memset(force, 0, sizeof(double) * mesh->unknowns);
    for (long batch = 0; batch < mesh->batches; batch++) {
        for (int r = 0; r < mesh->order; r++) local[r] = splat(0);
        for (int k = 0; k < nodes; k++, dp += d) {
            const Vec *A = expansion->linear + (batch * nodes + k) * linear_size(d) + d * d, *speed = A + d * d, time = speed[2 * d];
            for (int i = 0; i < d; i++) spread_from(mesh, local, k, i, time * lane_dot(d, A + i * d, dp), time * speed[i] * dp[i]);
            local[mesh->inner - 1] -= time * lane_dot(d, speed + d, dp);
        }
        scatter(mesh, batch, local, 0, mesh->order, force);
    }
    mesh->work += (double)mesh->batches * nodes * d * (3 * d + 4 * mesh->degree + 10);
}
