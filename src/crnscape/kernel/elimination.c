/* Multifrontal GTH elimination of a sparse Markov chain, in dense blocks. stochastic/master/elimination.py explains it.

   A front holds the rates A between its pivots (1) and its border (2), and in a last column those of leaving the chain.
   N is the mean time at each pivot from each, until the pivots are left. W = N·A₁₂ is then the chance of each way of
   leaving them, and A₂₂ + A₂₁·W, the Schur complement, is added to the parent's rates. The factors are N, A₂₁ and W, by
   rows. Nothing is negative and nothing is subtracted, so BLAS may take the products in any order. */
#include "dissection.h"
#include "product.h"
#include "threads.h"

#define BLOCK 16      /* states whose N is found by Gauss–Jordan elimination, and not from that of their halves */
#define MOST_FORKS 32 /* among the branches of the tree, as each needs memory of its own */

INLINE double total(int logs, int count, const double *x, double sum) {
    for (int k = 0; k < count; k++) sum = plus(logs, sum, x[k]);
    return sum;
}

/* Gauss–Jordan elimination, in which each pivot is the sum of the rates that still leave its state. */
INLINE void invert_block(int logs, int n, Block a, double *exits) {
    const int width = logs ? n : BLOCK;
    const double zero = logs ? -INFINITY : 0, one = logs ? 0 : 1;
    double m[BLOCK][BLOCK], row[BLOCK], kept[BLOCK];
    for (int i = 0; i < n; i++)
        for (int j = 0; j < BLOCK; j++) m[i][j] = j < n ? *from(a, i, j).at : zero;
    for (int k = 0; k < n; k++) {
        const double pivot = total(logs, n - k - 1, m[k] + k + 1, exits[k]), time = logs ? -pivot : 1 / pivot;
        const double leaves = times(logs, exits[k], time);
        for (int j = 0; j < width; j++) {
            row[j] = times(logs, j == k ? one : m[k][j], time);
            kept[j] = j == k ? zero : one;
        }
        for (int i = 0; i < n; i++) {
            const double into = m[i][k];
            exits[i] = plus(logs, exits[i], times(logs, into, leaves));
            for (int j = 0; j < width; j++)
                m[i][j] = plus(logs, times(logs, m[i][j], kept[j]), times(logs, into, row[j]));
        }
        memcpy(m[k], row, sizeof(double) * width);
    }
    for (int i = 0; i < n; i++) copy(n, m[i], from(a, i, 0).at);
}

MULTIVERSIONED(int, invert_small, (int logs, int n, Block a, double *exits), (logs, n, a, exits)) {
    if (logs) invert_block(1, n, a, exits);
    else invert_block(0, n, a, exits);
    return 0;
}

static long inversion_space(long n) { return n > BLOCK ? n * (n + 1) : 0; }

/* Turns the rates between n states into N. Their diagonal is not read, and `exits` is used up. */
static void invert(Arithmetic *how, int n, Block a, double *exits, double *space) {
    if (n <= BLOCK) {
        invert_small(how->logs, n, a, exits);
        return;
    }
    const int h = n / 2, m = n - h;
    const Block a12 = from(a, 0, h), a21 = from(a, h, 0), a22 = from(a, h, h);
    for (int i = 0; i < h; i++) space[i] = total(how->logs, m, from(a12, i, 0).at, exits[i]);
    invert(how, h, a, space, space + h);
    const Block visits = {space, h}, chances = {space + (long)h * m, m};
    multiply(how, m, h, h, a21, a, visits, SET);
    multiply(how, h, h, m, a, a12, chances, SET);
    multiply(how, m, h, m, visits, a12, a22, ADD_TO);
    multiply(how, m, h, 1, visits, (Block){exits, 1}, (Block){exits + h, 1}, ADD_TO);
    invert(how, m, a22, exits + h, space + 2L * h * m);
    multiply(how, m, m, h, a22, visits, a21, SET);
    multiply(how, h, m, m, chances, a22, a12, SET);
    multiply(how, h, m, h, chances, a21, a, ADD_TO);
}

/* A pass through the tree. Each front has a working matrix with a row for each of its states, which its parent reads.
   Those lie on two stacks, by turns from one generation to the next, so none is ever moved. */
typedef struct Pass Pass;
struct Pass {
    const Tree *tree;
    Arithmetic how;
    void (*visit)(Pass *, const Front *, double *own, double **children);
    int is_downward, columns;   /* 0 in the elimination, where there is one for each of the border and for leaving */
    long (*needed)[2];          /* by each front and its descendants: on its own stack, and on the other */
    double *factors, *last, *x; /* by place: the exits, or what is solved for */
    const double *rates;
    const int *is_stop;
    int is_transposed;
};
typedef struct { Pass *pass; int front; double *own, *other; } Branch;

static long working_size(const Pass *pass, const Front *front) {
    const long p = front->pivots, size = p + front->borders;
    return pass->columns ? size * pass->columns : size * (front->borders + 1) + p + inversion_space(p);
}

static int forks(const Tree *tree, const Front *front) {
    if (front->child[1] < 0) return 0;
    const double least = fmin(tree->front[front->child[0]].work, tree->front[front->child[1]].work);
    return least > WORTH_A_FORK && least > tree->multiplications / MOST_FORKS;
}

static void follow(void *data) {
    const Branch *branch = data;
    Pass *pass = branch->pass;
    const Front *front = pass->tree->front + branch->front;
    Branch first = {pass, front->child[0], branch->other, branch->own}, second = {pass, front->child[1], NULL, NULL};
    if (pass->is_downward) pass->visit(pass, front, branch->own, NULL);
    if (forks(pass->tree, front) && __atomic_load_n(&pass->how.spare_threads, __ATOMIC_SEQ_CST) > 0) {
        second.own = first.own + pass->needed[first.front][0];
        second.other = first.other + pass->needed[first.front][1];
        run_both(&pass->how.spare_threads, follow, &first, &second);
    } else if (first.front >= 0) {
        second.own = first.own + working_size(pass, pass->tree->front + first.front);
        second.other = first.other;
        follow(&first);
        if (second.front >= 0) follow(&second);
    }
    if (!pass->is_downward) pass->visit(pass, front, branch->own, (double *[]){first.own, second.own});
}

static long longer(long a, long b) { return a > b ? a : b; }

/* The whole tree, with its stacks. */
static Branch prepared(Pass *pass) {
    const Tree *tree = pass->tree;
    long(*needed)[2] = pass->needed = allocate(tree->fronts, sizeof *needed, 0);
    for (int f = 0; f < tree->fronts; f++) {
        const Front *front = tree->front + f;
        const long none[2] = {0, 0}, *a = front->child[0] < 0 ? none : needed[front->child[0]];
        const long *b = front->child[1] < 0 ? none : needed[front->child[1]];
        const int apart = pass->how.spare_threads && forks(tree, front);
        const long held = a == none ? 0 : apart ? a[0] : working_size(pass, tree->front + front->child[0]);
        needed[f][0] = longer(working_size(pass, front), apart ? a[1] + b[1] : longer(a[1], b[1]));
        needed[f][1] = longer(a[0], held + b[0]);
    }
    const int root = tree->fronts - 1;
    return (Branch){pass, root, NEW(double, needed[root][0]), NEW(double, needed[root][1])};
}

static int is_last(const Pass *pass, const Front *front) { return front == pass->tree->front + pass->tree->fronts - 1; }

/* The pivots' columns: N, and below it A₂₁. */
static Block left_of(const Pass *pass, const Front *front) {
    return (Block){is_last(pass, front) ? pass->last : pass->factors + front->offset, front->pivots};
}

static Block chances_of(const Pass *pass, const Front *front) {
    return (Block){from(left_of(pass, front), front->pivots + front->borders, 0).at, front->borders + 1};
}

INLINE void assemble(int logs, const Pass *pass, const Front *front, Block left, Block right, double **children) {
    const Tree *tree = pass->tree;
    const int p = front->pivots, b = front->borders;
    clear(logs, (long)(p + b) * p, left.at);
    clear(logs, (long)(p + b) * (b + 1), right.at);
    for (int i = 0; i < p; i++) *from(right, i, b).at = pass->x[front->first + i];
    for (int e = tree->edge_start[front->first]; e < tree->edge_start[front->first + p]; e++) {
        const Edge edge = tree->edge[e];
        double *entry = (edge.to < p ? from(left, edge.from, edge.to) : from(right, edge.from, edge.to - p)).at;
        *entry = plus(logs, *entry, pass->rates[edge.number]);
    }
    for (int c = 0; c < 2 && front->child[c] >= 0; c++) {
        const Front *child = tree->front + front->child[c];
        const int *row = child->in_parent, count = child->borders;
        int pivots = 0;
        while (pivots < count && row[pivots] < p) pivots++;
        for (int i = 0; i < count; i++) {
            const double *restrict rates = children[c] + (long)(child->pivots + i) * (count + 1);
            double *restrict early = from(left, row[i], 0).at, *restrict late = from(right, row[i], 0).at;
            for (int j = 0; j < pivots; j++) early[row[j]] = plus(logs, early[row[j]], rates[j]);
            for (int j = pivots; j < count; j++) late[row[j] - p] = plus(logs, late[row[j] - p], rates[j]);
            late[b] = plus(logs, late[b], rates[count]);
        }
    }
}

static void eliminate_front(Pass *pass, const Front *front, double *own, double **children) {
    const int p = front->pivots, b = front->borders, logs = pass->how.logs;
    const Block left = left_of(pass, front), right = {own, b + 1}, chances = chances_of(pass, front);
    if (logs) assemble(1, pass, front, left, right, children);
    else assemble(0, pass, front, left, right, children);
    if (is_last(pass, front)) {
        copy(p, own, chances.at);
        return;
    }
    double *exits = from(right, p + b, 0).at;
    for (int i = 0; i < p; i++) exits[i] = total(logs, b + 1, from(right, i, 0).at, logs ? -INFINITY : 0);
    invert(&pass->how, p, left, exits, exits + p);
    multiply(&pass->how, p, p, b + 1, left, right, chances, SET);
    multiply(&pass->how, b, p, b + 1, from(left, p, 0), chances, from(right, p, 0), ADD_TO);
}

/* The longest time on the diagonal of an N, or `longest`. It is NaN if any is. */
static double longest_time(int n, const double *matrix, double longest) {
    for (long i = 0; i < n; i++)
        if (matrix[i * (n + 1)] > longest || isnan(matrix[i * (n + 1)])) longest = matrix[i * (n + 1)];
    return longest;
}

/* Eliminates all but the last front. `last` is given the rates between its states, and in a further row their exits.
   Returns the longest time in any N. */
EXPORT(double, eliminate, const Tree *tree, const double *rates LENGTH(tree->edges),
       const double *exits LENGTH(tree->states), int logs, Gemm *gemm, int threads,
       double *factors LENGTH(tree->entries), double *last LENGTH(tree->last * (tree->last + 1))) {
    OPEN_ARENA(0);
    Pass pass = {.tree = tree, .how = {logs, threads - 1, gemm}, .visit = eliminate_front, .factors = factors,
                 .last = last, .x = NEW(double, tree->states), .rates = rates};
    for (int k = 0; k < tree->states; k++) pass.x[k] = exits[tree->order[k]];
    Branch root = prepared(&pass);
    follow(&root);
    double longest = -INFINITY;
    for (const Front *front = tree->front; !is_last(&pass, front); front++)
        longest = longest_time(front->pivots, factors + front->offset, longest);
    return longest;
}

/* Finishes the elimination: turns the rates of `last` into its N. Returns the longest time in that. */
EXPORT(double, eliminate_last, int n, double *last LENGTH(n * (n + 1)), int logs, Gemm *gemm, int threads) {
    OPEN_ARENA(0);
    Arithmetic how = {logs, threads - 1, gemm};
    invert(&how, n, (Block){last, n}, last + (long)n * n, NEW(double, inversion_space(n)));
    return longest_time(n, last, -INFINITY);
}

/* Forward substitution. Either x₁ = N·r₁ and r₂ += A₂₁·x₁, or transposed, x₁ = r₁ and r₂ += Wᵀ·r₁. */
static void carry_up(Pass *pass, const Front *front, double *own, double **children) {
    const int p = front->pivots, b = front->borders, n = pass->columns, logs = pass->how.logs;
    const Block r = {own, n}, x = from((Block){pass->x, n}, front->first, 0), left = left_of(pass, front);
    const int *is_stop = is_last(pass, front) && !pass->is_transposed ? pass->is_stop : NULL;
    copy((long)p * n, x.at, own);
    clear(logs, (long)b * n, from(r, p, 0).at);
    for (int c = 0; c < 2 && front->child[c] >= 0; c++) {
        const Front *child = pass->tree->front + front->child[c];
        for (int i = 0; i < child->borders; i++) {
            if (is_stop && is_stop[child->in_parent[i]]) continue; /* nothing leaves a stop */
            double *sum = from(r, child->in_parent[i], 0).at;
            for (int j = 0; j < n; j++) sum[j] = plus(logs, sum[j], children[c][(long)(child->pivots + i) * n + j]);
        }
    }
    if (pass->is_transposed) {
        copy((long)p * n, own, x.at);
        multiply(&pass->how, b, p, n, chances_of(pass, front), r, from(r, p, 0), ADD_TO | TRANSPOSED);
    } else {
        multiply(&pass->how, p, p, n, left, r, x, SET);
        multiply(&pass->how, b, p, n, from(left, p, 0), x, from(r, p, 0), ADD_TO);
    }
}

/* Back substitution. Either x₁ += W·x₂, or transposed, x₁ = Nᵀ·(x₁ + A₂₁ᵀ·x₂). */
static void carry_down(Pass *pass, const Front *front, double *own, double **children) {
    (void)children;
    const int p = front->pivots, b = front->borders, n = pass->columns, last = pass->tree->states - pass->tree->last;
    const Block all = {pass->x, n}, x = from(all, front->first, 0), later = {own + (long)p * n, n};
    for (int i = 0; i < b; i++) {
        const int place = front->border[i];
        for (int j = 0; j < n; j++) *from(later, i, j).at = *from(all, place, j).at;
        if (pass->is_transposed && place >= last && pass->is_stop[place - last])
            clear(pass->how.logs, n, from(later, i, 0).at);
    }
    if (pass->is_transposed) {
        copy((long)p * n, x.at, own);
        multiply(&pass->how, p, b, n, from(left_of(pass, front), p, 0), later, (Block){own, n}, ADD_TO | TRANSPOSED);
        multiply(&pass->how, p, p, n, left_of(pass, front), (Block){own, n}, x, SET | TRANSPOSED);
    } else multiply(&pass->how, p, b, n, chances_of(pass, front), later, x, ADD_TO);
}

/* Solves in place. `is_stop` marks the states of the last front whose jumps were taken out of `last`. */
EXPORT(void, substitute, const Tree *tree, double *factors LENGTH(tree->entries),
       double *last LENGTH(tree->last * (tree->last + 1)), const int *is_stop LENGTH(tree->last), int logs, Gemm *gemm,
       int threads, int transposed, int columns, double *x LENGTH(tree->states * columns)) {
    OPEN_ARENA();
    if (columns < 1) return;
    Pass pass = {.tree = tree, .how = {logs, threads - 1, gemm}, .visit = carry_up, .columns = columns,
                 .factors = factors, .last = last, .x = NEW(double, (long)tree->states * columns), .is_stop = is_stop,
                 .is_transposed = transposed};
    for (long k = 0; k < tree->states; k++)
        for (int j = 0; j < columns; j++) pass.x[k * columns + j] = x[(long)tree->order[k] * columns + j];
    Branch root = prepared(&pass);
    follow(&root);
    pass.visit = carry_down;
    pass.is_downward = 1;
    follow(&root);
    for (long k = 0; k < tree->states; k++)
        for (int j = 0; j < columns; j++) x[(long)tree->order[k] * columns + j] = pass.x[k * columns + j];
}
