/* Threads are started for a task and end with it, so none spins, and none is left over at a fork of the process. */
#define _POSIX_C_SOURCE 200112L
#include "threads.h"

#include <pthread.h>

#define STACK (8 << 20) /* bytes, as on a main thread. Some systems give the others far less than BLAS needs. */

typedef struct { void (*task)(void *); void *argument; int *spare, finished; } Fork;

/* The half that finishes first frees its core for the other's forks. */
static void finish(Fork *fork) {
    if (!__atomic_fetch_add(&fork->finished, 1, __ATOMIC_SEQ_CST)) __atomic_fetch_add(fork->spare, 1, __ATOMIC_SEQ_CST);
}

static void *run_forked(void *data) {
    Fork *fork = data;
    fork->task(fork->argument);
    finish(fork);
    return NULL;
}

static int start(pthread_t *thread, Fork *fork) {
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes)) return 0;
    const int failed =
        pthread_attr_setstacksize(&attributes, STACK) || pthread_create(thread, &attributes, run_forked, fork);
    pthread_attr_destroy(&attributes);
    return !failed;
}

void run_both(int *spare, void (*task)(void *), void *first, void *second) {
    Fork fork = {task, first, spare, 0};
    pthread_t thread;
    if (__atomic_fetch_sub(spare, 1, __ATOMIC_SEQ_CST) > 0 && start(&thread, &fork)) {
        task(second);
        finish(&fork);
        pthread_join(thread, NULL);
        return;
    }
    __atomic_fetch_add(spare, 1, __ATOMIC_SEQ_CST);
    task(first);
    task(second);
}
