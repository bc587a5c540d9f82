/* One step of a rate law's tape, for code that evaluates a single point at a time. Include it after kernel.h. */

static inline double tape_step(int op, double a, double b) {
    switch (op) {
    case ADD: return a + b;
    case SUBTRACT: return a - b;
    case MULTIPLY: return a == 0 || b == 0 ? 0 : a * b;
    case DIVIDE: return a == 0 ? 0 : a / b;
    case POWER: return pow(a, b);
    case EXP: return exp(a);
    case LOG: return log(a);
    case SIN: return sin(a);
    case COS: return cos(a);
    case TANH: return tanh(a);
    case STEP: return a > 0;
    case FLOOR: return floor(a);
    }
    return NAN;
}
