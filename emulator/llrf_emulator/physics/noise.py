"""Which random numbers a station draws: each is a hash of a stream's key and a counter."""

import hashlib

# Spreads the keys of a beam's pulses, from the sample at which each starts.
BEAM_PULSE_STRIDE = 0x2545F4914F6CDD1D


def stream_key(seed: int, *names: object) -> int:
    """The key of one source of noise, such as the probe of one cavity."""
    digest = hashlib.blake2b(repr((seed, *names)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def counts_per_sample(grid_step_samples: int) -> int:
    """How fast the counter of the measurement's noise runs.

    Sixteen counts give sixteen samples, but the first eight samples already use them all. On a
    shorter grid the counter must run twice as fast, or one step would repeat noise of the last.
    """
    return 1 if grid_step_samples >= 16 else 2
