/* Holds the present drive over shared memory: hold_drive DELAY_SAMPLES BLOCKS. A block is half the delay. */
#include "llrf.h"

int main(int count, char **arguments) {
    llrf_loop loop;
    llrf_wish wish = {1, 0, 0, 0, 0};
    if (count != 3) return 2;
    wish.delay_samples = (uint32_t)atol(arguments[1]);
    wish.decimation = wish.delay_samples / 2;
    if (llrf_attach(&loop, NULL, &wish)) return fprintf(stderr, "%s\n", loop.error), 1;
    ((llrf_drive *)llrf_rows(loop.drive))->i = loop.terms.drive_i;
    ((llrf_drive *)llrf_rows(loop.drive))->q = loop.terms.drive_q;
    for (long left = atol(arguments[2]); left > 0; left--)
        if (llrf_exchange(&loop)) return fprintf(stderr, "%s\n", loop.error), 1;
    return llrf_detach(&loop) ? 1 : 0;
}
