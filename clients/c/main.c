/* Runs a controller's llrf_control over shared memory, for so many simulated seconds:
 *
 *     cc -O2 main.c pi_controller.c -o pi_controller
 *     llrf-emu serve station.toml --clock lockstep --speed 1
 *     ./pi_controller 2
 */
#include "llrf.h"

#include <time.h>

enum { TIMED = 1 << 16, TIMED_EVERY = 7 };
static double memory[8192], waits_us[TIMED];

static double now_s(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static int by_size(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int count, char **arguments) {
    llrf_loop loop;
    llrf_wish wish = {0, 0, 0, 0, 0};
    long blocks, timed = 0;
    double began_s, wall_s;
    if (llrf_attach(&loop, NULL, &wish)) return fprintf(stderr, "%s\n", loop.error), 1;
    blocks = (long)((count > 1 ? atof(arguments[1]) : 1) * loop.terms.sample_rate_hz / loop.terms.rows);
    ((llrf_drive *)llrf_rows(loop.drive))->i = loop.terms.drive_i;
    ((llrf_drive *)llrf_rows(loop.drive))->q = loop.terms.drive_q;

    began_s = now_s();
    for (long block = 0; block < blocks; block++) {
        int is_timed = block % TIMED_EVERY == 0 && timed < TIMED;
        double asked_s = is_timed ? now_s() : 0;
        if (llrf_exchange(&loop)) return fprintf(stderr, "%s\n", loop.error), 1;
        if (is_timed) waits_us[timed++] = 1e6 * (now_s() - asked_s);
        if (llrf_control(loop.samples, loop.drive, memory)) return 1;
    }
    wall_s = now_s() - began_s;

    qsort(waits_us, (size_t)timed, sizeof *waits_us, by_size);
    printf("{\"ratio\": %.4f, \"exchanges_per_s\": %.0f, \"p50_us\": %.2f, \"p99_us\": %.2f, \"p99.9_us\": %.2f}\n",
           (double)blocks * loop.terms.rows / loop.terms.sample_rate_hz / wall_s, (double)blocks / wall_s,
           waits_us[timed / 2], waits_us[timed * 99 / 100], waits_us[timed * 999 / 1000]);
    return llrf_detach(&loop) ? 1 : 0;
}
