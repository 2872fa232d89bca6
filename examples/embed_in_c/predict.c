/* A host code that steps a foliations model through function pointers. It needs no header and no library. */
#include <stdint.h>

typedef int (*model_function)(const int64_t *ints, const double *reals, const double *in, const double *phase,
                              double *work, double *out);

/* Fills path, (steps + 1) x channels, from the state x0. Returns the worst status: 0 fine, 1 extrapolated, 2 failed. */
int predict(model_function encode, model_function advance, model_function decode, const int64_t *ints,
            const double *reals, double *work, const double *x0, double phase, double rotation, int channels, int steps,
            double *path) {
    double z[2]; /* one oscillating mode */
    int worst = encode(ints, reals, x0, &phase, work, z);
    for (int k = 0; k <= steps; k++, phase += rotation) {
        int status = decode(ints, reals, z, &phase, work, path + k * channels);
        if (status > worst) worst = status;
        advance(ints, reals, z, &phase, work, z);
    }
    return worst;
}
