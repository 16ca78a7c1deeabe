"""A signal over one segment: a straight line, or a value for each sample."""

from llrf_emulator.kernel.blocks.signals import scaled
from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.simd import fma, sample_numbers, singles
from llrf_emulator.kernel.jit.structs import Pointer, Struct, samples_of, tiles
from llrf_emulator.kernel.jit.vector_types import LANES, Complex64x8
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES


class Waveform(Struct):
    first_tile: Complex64x8
    rise_per_tile: Complex64x8
    start: complex
    rise_per_sample: complex
    is_line: bool
    samples: Pointer[Complex64x8]  # if it is not


def set_up(waveform: Waveform) -> None:
    waveform.samples = tiles(Complex64x8, LONGEST_SEGMENT_SAMPLES)


@inline
def draw_line(waveform: Waveform, start: complex, rise_per_sample: complex) -> None:
    waveform.start, waveform.rise_per_sample = start, rise_per_sample
    rise = singles(rise_per_sample)
    waveform.first_tile = fma(sample_numbers(), rise, singles(start))
    waveform.rise_per_tile, waveform.is_line = rise * float(LANES), True


@inline
def along(waveform: Waveform, tile: int) -> Complex64x8:
    if waveform.is_line:
        return fma(waveform.rise_per_tile, tile, waveform.first_tile)
    return waveform.samples[tile]


@inline
def at(waveform: Waveform, offset: int) -> complex:
    if waveform.is_line:
        return waveform.start + scaled(waveform.rise_per_sample, offset)
    return complex(samples_of(waveform.samples)[offset])
