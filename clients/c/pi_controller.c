/* A PI controller for station.toml. As a shared library it is a plugin:
 *
 *     cc -O2 -shared -fPIC pi_controller.c -o pi_controller.so
 *     llrf-emu serve station.toml --plugin ./pi_controller.so
 */
#include "llrf.h"

static const double SETPOINT_SQRT_J = 5.7;
static const double KP = 370;  /* sqrt(W) for each sqrt(J) */
static const double KI = 4;    /* the same, for each sample */

typedef struct {
    int has_started;
    llrf_drive integral;
} pi_state;

int32_t llrf_control(const llrf_header *samples, llrf_header *drive, void *memory) {
    const llrf_sample *measured = (const llrf_sample *)llrf_rows(samples);
    llrf_drive *answer = (llrf_drive *)llrf_rows(drive);
    pi_state *state = (pi_state *)memory;
    if (!state->has_started) {
        state->integral = answer[0];
        state->has_started = 1;
    }
    for (uint32_t row = 0; row < samples->rows; row++) {
        double error_i = SETPOINT_SQRT_J - measured[row].probe.i, error_q = -measured[row].probe.q;
        state->integral.i += KI * error_i;
        state->integral.q += KI * error_q;
        answer[row].i = state->integral.i + KP * error_i;
        answer[row].q = state->integral.q + KP * error_q;
    }
    return 0;
}
