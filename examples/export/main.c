/* Simulates the exported model from rest under a sine, and prints its first channel.
 *
 *     cc -O2 main.c rom.c -o main -lm
 */
#include <math.h>
#include <stdio.h>

#include "rom.h"

static double force(int sample) { return sample < 20 ? 0.0 : 0.02 * sin(0.4 * (sample - 20)); }

int main(void) {
    double z[rom_REDUCED] = {0}, taps[rom_TAPS], x[rom_CHANNELS];
    for (int k = 0; k < 200; k++) {
        for (int tap = 0; tap < rom_TAPS; tap++) taps[tap] = force(k + rom_FIRST_TAP + tap);
        if (rom_decode(z, taps, x) != rom_OK || rom_advance(z, taps, z) != rom_OK) return 1;
        printf("%.17g\n", x[0]);
    }
    return 0;
}
