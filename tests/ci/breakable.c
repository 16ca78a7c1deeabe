/* A PI controller with filters, a fill and anti-windup, which -D flags tune and break. */
#include "llrf.h"

#include <complex.h>
#include <math.h>

typedef double complex iq;
enum { LINE = 1024 };
typedef struct {
    long count, filled;
    iq integral, low, notch[2], line[LINE];
} state_t;

int32_t llrf_control(const llrf_header *samples, llrf_header *drive, void *memory) {
    static const double notches[2] = {NOTCHES}; /* in cycles a sample */
    state_t *s = (state_t *)memory;
    for (uint32_t row = 0; row < samples->rows; row++, s->count++) {
#if WORDS
        const int32_t *in = (const int32_t *)llrf_rows(samples) + 3 * row;
        uint32_t flags = in[0];
        iq probe = (in[1] + I * in[2]) * ADC_COUNT, asked = 0;
#else
        const llrf_sample *in = (const llrf_sample *)llrf_rows(samples) + row;
        uint32_t flags = in->flags;
        iq probe = in->vector_sum.i + I * in->vector_sum.q, asked = 0;
#endif
        if (CONJUGATES) probe = conj(probe);
        if ((flags & LLRF_RF_GATE) && (flags & LLRF_RF_PERMIT)) {
            double part = ++s->filled < FILL ? 1 - exp(-s->filled * DECAY) : 1;
            if (s->filled < FILL) part /= 1 - exp(-FILL * DECAY);
            iq error = s->low += LOW_PASS * (SETPOINT * part - probe - s->low);
            for (int n = 0; n < 2 && notches[n]; n++) {
                iq zero = cexp(2 * M_PI * I * notches[n]), before = s->notch[n];
                s->notch[n] = error + 0.94 * zero * before;
                error = (s->notch[n] - zero * before) * (1 - 0.94 * zero) / (1 - zero);
            }
            asked = s->integral + KP * error;
            if (WINDS_UP || cabs(asked) < LIMIT) s->integral += KI * error;
            if (cabs(asked) > LIMIT) asked *= LIMIT / cabs(asked);
        } else {
            s->filled = 0;
            s->integral = s->low = s->notch[0] = s->notch[1] = 0;
        }
        s->line[s->count % LINE] = asked * cexp(I * PHASE_DEG * M_PI / 180);
        asked = s->line[(s->count + LINE - LATENCY) % LINE];
#if WORDS
        int32_t *out = (int32_t *)llrf_rows(drive) + 2 * row;
        out[0] = lround(fmax(fmin(creal(asked) / DAC_COUNT, 131071), -131071));
        out[1] = lround(fmax(fmin(cimag(asked) / DAC_COUNT, 131071), -131071));
#else
        ((llrf_drive *)llrf_rows(drive))[row] = (llrf_drive){creal(asked), cimag(asked)};
#endif
    }
    return 0;
}
