/* Fork and join, on no more threads than a call was given. threads.py says how many that is. */
#ifndef THREADS_H
#define THREADS_H

/* Runs task(first) and task(second): at once if *spare, the count of idle threads, is positive. Returns when both are
   done. A task may fork again. It must not allocate, and its result must not depend on where it runs. */
void run_both(int *spare, void (*task)(void *), void *first, void *second);

#endif
