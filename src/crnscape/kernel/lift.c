/* The paper's lift: on each segment, the p and Δt with H(p) = 0 and H_p(p) = Δx/Δt at its middle.

   BLOCK segments are solved at once, one in each lane of the processor's vector registers. That is why H and the
   factorisation are written here for lanes, beside the forms for one point that the rest of the kernel uses. */
#include "kernel.h"

typedef double Lanes[BLOCK];
/* Unrolled early, the loop would no longer be seen as one vector operation. */
#define LANES _Pragma("GCC unroll 4") for (int l = 0; l < BLOCK; l++)

/* Where the loader can choose, there is a second copy for wider registers. It rounds the same. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default"), flatten))
#else
#define WIDE
#endif

typedef struct { Lanes *rate, *z, *dx, *p, *H_p, *H_pp, *a, *b, H, speed; } Segments;

static inline void add(double *restrict sum, double factor, const double *restrict a) { LANES sum[l] += factor * a[l]; }

static inline void subtract(double *restrict sum, const double *restrict a, const double *restrict b) { LANES sum[l] -= a[l] * b[l]; }

/* ν·p for each channel, and the largest of them in size. */
static inline void exponents(const Network *net, Lanes *restrict p, Lanes *restrict z, double *restrict most) {
    const Sparse nu = net->nu;
    LANES most[l] = 0;
    for (int c = 0; c < net->channels; c++) {
        const int first = nu.start[c];
        LANES z[c][l] = nu.value[first] * p[nu.column[first]][l];
        for (int k = first + 1; k < nu.start[c + 1]; k++) add(z[c], nu.value[k], p[nu.column[k]]);
        LANES most[l] = most[l] > fabs(z[c][l]) ? most[l] : fabs(z[c][l]);
    }
}

/* H, H_p and the lower triangle of H_pp, from the exponents z. With `large`, some are beyond small_expm1. */
static inline void hamiltonian(const Network *net, Segments *s, int large) {
    const int d = net->d, *column = net->nu.column;
    Lanes up, flux, traffic, H = {0};
    memset(s->H_p, 0, sizeof(Lanes) * (d + d * d));
    for (int c = 0; c < net->channels; c++) {
        const double *forward = s->rate[2 * c], *backward = s->rate[2 * c + 1], *z = s->z[c];
        LANES up[l] = small_expm1(fabs(z[l]));
        if (large) LANES if (fabs(z[l]) >= 0.25) up[l] = expm1(fabs(z[l]));
        LANES {
            const double f = forward[l], b = backward[l], with = z[l] < 0 ? b : f, against = z[l] < 0 ? f : b;
            const double gain = with == 0 ? 0 : with * up[l], behind = against / (1 + up[l]);
            H[l] += gain - (up[l] < 1 ? behind * up[l] : against - behind);
            flux[l] = z[l] < 0 ? behind - (gain + with) : gain + with - behind;
            traffic[l] = gain + with + behind;
        }
        for (int k = net->nu.start[c]; k < net->nu.start[c + 1]; k++) {
            add(s->H_p[column[k]], net->nu.value[k], flux);
            for (int m = net->nu.start[c]; m <= k; m++) add(s->H_pp[column[k] * d + column[m]], net->nu.value[k] * net->nu.value[m], traffic);
        }
    }
    LANES s->H[l] = H[l];
}

/* Turns a and b into H_pp⁻¹·a and H_pp⁻¹·b, and H_pp into its LDLᵀ factor. They are NaN where it is not positive. */
static inline void solve_both(int d, Lanes *matrix, Lanes *a, Lanes *b) {
    for (int i = 0; i < d; i++) {
        Lanes *row = matrix + i * d, scaled;
        for (int j = 0; j < i; j++)
            for (int k = 0; k < j; k++) subtract(row[j], row[k], matrix[j * d + k]);
        for (int j = 0; j < i; j++) {
            LANES scaled[l] = row[j][l] * matrix[j * d + j][l];
            subtract(row[i], scaled, row[j]), subtract(a[i], scaled, a[j]), subtract(b[i], scaled, b[j]);
            memcpy(row[j], scaled, sizeof(Lanes));
        }
        LANES row[i][l] = (row[i][l] > 0) & (row[i][l] < INFINITY) ? 1 / row[i][l] : NAN;
    }
    for (int i = d - 1; i >= 0; i--) {
        LANES a[i][l] *= matrix[i * d + i][l];
        LANES b[i][l] *= matrix[i * d + i][l];
        for (int j = i + 1; j < d; j++) subtract(a[i], matrix[j * d + i], a[j]), subtract(b[i], matrix[j * d + i], b[j]);
    }
}

/* Solves both equations exactly for the quadratic model of H, over and over, from the p that is there.
   Leaves 1/Δt in `speed`. Where that stays negative there was no solution, and p is zero. Returns how many those are. */
WIDE static int solve_segments(const Network *net, Segments *s) {
    const int d = net->d;
    int going[BLOCK], left = 0, failed = 0;
    LANES left += going[l] = s->speed[l] < 0;
    for (int k = 0; k < MAX_NEWTON && left; k++) {
        Lanes square, length = {0}, speed, beta, size, fraction;
        int large = 0;
        exponents(net, s->p, s->z, size);
        LANES large |= !(size[l] < 0.25);
        hamiltonian(net, s, large);
        memcpy(s->a, s->dx, sizeof(Lanes) * d), memcpy(s->b, s->H_p, sizeof(Lanes) * d);
        solve_both(d, s->H_pp, s->a, s->b);
        LANES square[l] = 2 * s->H[l];
        for (int i = 0; i < d; i++) subtract(square, s->H_p[i], s->b[i]), subtract(length, s->dx[i], s->a[i]);
        LANES speed[l] = sqrt(square[l] / length[l] > 0 ? square[l] / length[l] : 0);
        for (int i = 0; i < d; i++) subtract(s->b[i], speed, s->a[i]);
        exponents(net, s->b, s->z, beta);
        LANES fraction[l] = going[l] ? safe_fraction(beta[l]) : 0;
        for (int i = 0; i < d; i++) LANES s->p[i][l] -= fraction[l] == 0 ? 0 : fraction[l] * s->b[i][l];
        LANES if (going[l]) {
            /* Convergence is quadratic, so what this step leaves is of the order of its square. */
            const int sound = isfinite(length[l] + square[l] + beta[l] + size[l]);
            if (sound && (beta[l] < 1e-13 || (beta[l] < 1e-5 && beta[l] < 1e-5 * size[l]))) s->speed[l] = speed[l];
            if (!sound || s->speed[l] >= 0) going[l] = 0, left--;
        }
    }
    LANES if (s->speed[l] < 0) {
        for (int i = 0; i < d; i++) s->p[i][l] = 0;
        failed++;
    }
    return failed;
}

/* Each slot's total rate at the points `middle`. False if an amount or a rate is negative or not finite at one. */
WIDE static int load_rates(const Network *net, Work *w, const double *middle, Lanes *rate) {
    Lanes least = {0}, total = {0};
    int valid = 1;
    load_block(net, w, middle, BLOCK, net->rate_steps);
    memset(rate, 0, sizeof(Lanes) * 2 * net->channels);
    for (int r = 0; r < net->jumps; r++) {
        if (net->slot[r] < 0) continue;
        const double *one = w->tape + net->rates[r] * BLOCK;
        LANES least[l] = one[l] < least[l] ? one[l] : least[l];
        add(total, 1, one), add(rate[net->slot[r]], 1, one);
    }
    for (int k = 0; k < net->species * BLOCK; k++) valid &= w->q[k] >= 0;
    LANES valid &= (least[l] >= 0) & (total[l] < INFINITY);
    return valid;
}

/* Fills p and dt for the curve x, which has segments + 1 points. With `warm`, p holds a guess. Otherwise the segments
   before give one, so each lane works along a stretch of its own. Returns the action Σ p·Δx, which is infinite if a
   segment cannot be taken. */
double lift(const Network *net, int segments, const double *x, int warm, double *p, double *dt) {
    const int d = net->d, stretch = (segments + BLOCK - 1) / BLOCK;
    Work w = work_new(net);
    Lanes *space = malloc(sizeof(Lanes) * (3 * net->channels + 6 * d + d * d));
    double *middle = space[0], action = 0;
    Segments s = {.dx = space + d, .p = space + 2 * d, .a = space + 3 * d, .b = space + 4 * d, .H_p = space + 5 * d,
                  .H_pp = space + 6 * d, .z = space + 6 * d + d * d, .rate = space + 6 * d + d * d + net->channels};
    for (int k = 0; k < stretch; k++) {
        LANES {
            const int spare = l * stretch + k >= segments; /* such a lane repeats the first, and counts as solved */
            const long first = (spare ? k : l * stretch + k) * (long)d;
            const double *from = x + first, *here = p + first;
            for (int i = 0; i < d; i++) {
                middle[l * d + i] = (from[i] + from[d + i]) / 2, s.dx[i][l] = from[d + i] - from[i];
                s.p[i][l] = warm ? here[i] : k >= 3 ? 3 * (here[i - d] - here[i - 2 * d]) + here[i - 3 * d] : k ? here[i - d] : 0;
            }
            s.speed[l] = spare ? 0 : -1;
        }
        /* The second try starts from p = 0. */
        if (!load_rates(net, &w, middle, s.rate) || (solve_segments(net, &s) && solve_segments(net, &s))) {
            action = INFINITY;
            break;
        }
        for (long l = 0, n = k; l < BLOCK && n < segments; l++, n += stretch) {
            double gain = 0;
            for (int i = 0; i < d; i++) gain += (p[n * d + i] = s.p[i][l]) * s.dx[i][l];
            action += gain, dt[n] = 1 / s.speed[l];
        }
    }
    free(space);
    work_free(&w);
    return action;
}
