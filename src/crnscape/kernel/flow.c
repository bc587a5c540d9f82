/* Hamilton's equations, integrated from a point of a path towards one of its ends.

   The method is explicit (Dormand and Prince's pair of orders 5 and 4), as stiffness does not arise: beside each fast
   decaying mode is one that grows as fast, and ends the integration within some tens of its time constants. */
#include "kernel.h"

static const double A[6][6] = {
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double ERROR[7] = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};

/* y = (x, p), and f = (H_p, −H_x). False outside the region where the rates are defined. */
static int hamilton(const Network *net, Work *w, const double *y, double *f) {
    load_block(net, w, y, 1, net->all_steps);
    if (!select_point(net, w, 0)) return 0;
    momentum_derivatives(net, w, y + net->d);
    position_derivatives(net, w, 0);
    for (int i = 0; i < net->d; i++) f[i] = w->H_p[i], f[net->d + i] = -w->H_x[i];
    return 1;
}

/* Fills rows (t, x, p) of `track`, whose first row is the start, until |t| reaches |duration| (negative: backwards),
   the rows are used up, or a component is more than 3·scale from where it began. Returns the number of rows. */
int hamilton_flow(const Network *net, double duration, double first_step, const double *scale, double tolerance, int rows, double *track) {
    const int n = 2 * net->d;
    Work w = work_new(net);
    double *k = malloc(sizeof(double) * 7 * n), h = copysign(first_step, duration);
    int filled = 1, going = hamilton(net, &w, track + 1, k);
    for (int attempt = 0; going && filled < rows && attempt < 2 * rows; attempt++) {
        const double *last = track + (filled - 1) * (n + 1);
        double *next = track + filled * (n + 1), error = 0;
        for (int s = 0; s < 6 && error == 0; s++) {
            for (int i = 0; i < n; i++) {
                double sum = 0;
                for (int j = 0; j <= s; j++) sum += A[s][j] * k[j * n + i];
                next[1 + i] = last[1 + i] + h * sum;
            }
            if (!hamilton(net, &w, next + 1, k + (s + 1) * n)) error = INFINITY;
        }
        for (int i = 0; i < n && error < INFINITY; i++) {
            double sum = 0;
            for (int j = 0; j < 7; j++) sum += ERROR[j] * k[j * n + i];
            sum = fabs(h * sum) / (tolerance * scale[i]);
            if (!(sum <= error)) error = sum;
        }
        if (error <= 1) {
            next[0] = last[0] + h;
            filled++;
            memcpy(k, k + 6 * n, sizeof(double) * n);
            going = fabs(next[0]) < fabs(duration);
            for (int i = 0; i < n; i++) going &= fabs(next[1 + i] - track[1 + i]) <= 3 * scale[i];
        }
        h *= error < INFINITY ? fmin(5, fmax(0.2, 0.9 * pow(error, -0.2))) : 0.2;
    }
    free(k);
    work_free(&w);
    return filled;
}
