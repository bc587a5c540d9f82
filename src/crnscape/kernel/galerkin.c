/* The action of a piecewise polynomial path, with its gradient and Hessian.

   On an element of duration h = exp(η), x = origin·exp(u), and u is a polynomial in s ∈ [0, 1]. The unknowns are,
   element after element: u at its left end (d), η (1), and the coefficients of its bubbles ((degree − 1)·d); then u
   at the end of the path. With v = x·u′/h, the action is Σ ∫ h·L(x, v) ds, where L = max_p p·v − H, and

       δ²L = (δv − H_px δx)ᵀ H_pp⁻¹ (δv − H_px δx) − δxᵀ H_xx δx.

   The curvature of exp adds a multiple of the gradient to that, and is left out: it vanishes at a minimum, and until
   then only spoils convexity. The first term above is never negative. `theta` weighs the rest, so 1 gives Newton's
   matrix and 0 Gauss–Newton's. The rest vanishes with p, and is dropped where the path costs a `negligible` amount:
   there it is only the path's error, and would make a family of free relaxations look like a way downhill. */
#include "kernel.h"

typedef struct { int degree, nodes; const double *value, *slope, *weight; } Rule; /* value, slope: (nodes, degree + 1) */

/* What one quadrature node adds to the second derivatives in (u, u′, η). */
typedef struct { double *uu, *su, *ss, *eu, *es, ee, *A, *MA, *M; } Curvature;

static void curvature_at(int d, Work *w, const double *x, const double *v, double h, double theta, Curvature *c) {
    for (int j = 0; j < d; j++) {
        for (int i = 0; i < d; i++) w->b[i] = i == j;
        solve(d, w->factor, w->b, c->M + j * d);
        for (int i = 0; i < d; i++) c->A[j * d + i] = (i == j ? v[i] : 0) - w->H_px[i * d + j] * x[j];
    }
    for (int j = 0; j < d; j++)
        for (int i = 0; i < d; i++) c->MA[j * d + i] = dot(d, c->M + i * d, c->A + j * d);
    c->ee = 0;
    for (int i = 0; i < d; i++) {
        const double Mv = dot(d, c->M + i * d, v);
        for (int j = 0; j < d; j++) {
            c->ss[i * d + j] = x[i] * c->M[i * d + j] * x[j] / h;
            c->su[i * d + j] = x[i] * c->MA[j * d + i];
            if (j <= i)
                c->uu[i * d + j] = c->uu[j * d + i] = h * (dot(d, c->A + i * d, c->MA + j * d) - theta * x[i] * w->H_xx[i * d + j] * x[j]);
        }
        c->eu[i] = -h * (dot(d, c->MA + i * d, v) + theta * x[i] * w->H_x[i]);
        c->es[i] = -x[i] * Mv;
        c->ee += h * v[i] * Mv;
    }
}

static inline int place(int basis, int d) { return basis ? basis * d + 1 : 0; }

/* Adds a node to the lower band of the element's matrix: entry (i, j) is at band[j·width + i − j]. */
static void add_curvature(int d, int degree, const double *value, const double *slope, double weight, Curvature *c, double *band) {
    const int width = (degree + 1) * d + 1;
    double *restrict by_value = c->A, *restrict by_slope = c->MA;
    for (int b = 0; b <= degree; b++) {
        const double f = weight * value[b], g = weight * slope[b];
        for (int j = 0; j < d; j++) {
            const int column = place(b, d) + j;
            for (int i = 0; i < d; i++) {
                by_value[i] = f * c->uu[j * d + i] + g * c->su[j * d + i];
                by_slope[i] = f * c->su[i * d + j] + g * c->ss[j * d + i];
            }
            for (int a = b; a <= degree; a++) {
                double *restrict entry = band + column * (width - 1) + place(a, d);
                for (int i = a == b ? j : 0; i < d; i++) entry[i] += value[a] * by_value[i] + slope[a] * by_slope[i];
            }
            band[b ? d * (width - 1) + column : column * (width - 1) + d] += f * c->eu[j] + g * c->es[j];
        }
    }
}

/* Returns the action, or infinity where the path cannot be taken. At each node, `p` holds a guess and receives the
   momentum, and `terms` receives the node's share of ∫L dt and of ∫H dt.
   With `gradient`, also fills that and `band`, to which it adds a stiffness against two kinds of change that hardly
   alter the action: `slide` against moving an element's end along the path, `stretch` against changing a duration. */
double galerkin(const Network *net, const Rule *rule, int elements, const double *origin, const double *z, double *p,
                double *terms, double *gradient, double *band, double theta, double negligible, double slide, double stretch) {
    const int d = net->d, degree = rule->degree, nodes = rule->nodes, stride = degree * d + 1, width = stride + d;
    Work w = work_new(net);
    double *xs = malloc(sizeof(double) * (2 * BLOCK * d + 6 * d * d + 2 * d)), *vs = xs + BLOCK * d, action = 0;
    double *m = vs + BLOCK * d;
    Curvature c = {m, m + d * d, m + 2 * d * d, m + 6 * d * d, m + 6 * d * d + d, 0, m + 3 * d * d, m + 4 * d * d, m + 5 * d * d};
    if (gradient) {
        memset(gradient, 0, sizeof(double) * ((long)elements * stride + d));
        memset(band, 0, sizeof(double) * ((long)elements * stride + d) * width);
    }
    for (long e = 0; e < elements && action < INFINITY; e++) {
        const double *ze = z + e * stride, h = exp(ze[d]);
        for (int k = 0; k < nodes; k++)
            for (int i = 0; i < d; i++) {
                double u = 0, du = 0;
                for (int b = 0; b <= degree; b++) {
                    u += rule->value[k * (degree + 1) + b] * ze[place(b, d) + i];
                    du += rule->slope[k * (degree + 1) + b] * ze[place(b, d) + i];
                }
                xs[k * d + i] = origin[i] * exp(u);
                vs[k * d + i] = xs[k * d + i] * du / h;
            }
        load_block(net, &w, xs, nodes, gradient ? net->all_steps : net->rate_steps);
        for (int k = 0; k < nodes; k++) {
            const double *x = xs + k * d, *v = vs + k * d, weight = rule->weight[k];
            const double *value = rule->value + k * (degree + 1), *slope = rule->slope + k * (degree + 1);
            double *here = p + (e * nodes + k) * d, *term = terms + 2 * (e * nodes + k);
            int found = select_point(net, &w, k);
            if (found && !legendre(net, &w, v, here)) {
                memset(here, 0, sizeof(double) * d);
                found = legendre(net, &w, v, here);
            }
            if (!found) {
                action = INFINITY;
                break;
            }
            /* The last Newton step is applied through Taylor's formula, which saves an evaluation of H. */
            term[0] = weight * h * (dot(d, here, v) - w.H + dot(d, w.a, w.b) / 2);
            term[1] = weight * h * (w.H + dot(d, w.a, v));
            action += term[0];
            if (gradient) {
                position_derivatives(net, &w, k);
                for (int i = 0; i < d; i++)
                    for (int j = 0; j < d; j++) w.H_x[j] += w.a[i] * w.H_px[i * d + j];
            }
            for (int i = 0; i < d; i++) here[i] += w.a[i];
            if (!gradient) continue;

            double *ge = gradient + e * stride, *be = band + e * stride * width;
            for (int b = 0; b <= degree; b++)
                for (int i = 0; i < d; i++)
                    ge[place(b, d) + i] += weight * (value[b] * h * (v[i] * here[i] - x[i] * w.H_x[i]) + slope[b] * x[i] * here[i]);
            ge[d] -= term[1];
            const double share = term[0] < weight * negligible ? 0 : theta;
            curvature_at(d, &w, x, v, h, share, &c);
            be[d * width] += (1 + stretch) * weight * c.ee - share * term[1];
            if (k == 0 && c.ee > 0)
                for (int j = 0; j < d; j++)
                    for (int i = j; i < d; i++) be[j * width + i - j] += slide * c.es[i] * c.es[j] / c.ee;
            add_curvature(d, degree, value, slope, weight, &c, be);
        }
    }
    free(xs);
    work_free(&w);
    return action;
}
