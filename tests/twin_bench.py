"""Runs a twin under Verilator and the kernel on the same words."""

import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np

from llrf_emulator import Station
from llrf_emulator.block import Flag
from llrf_emulator.config import frontend, loader
from llrf_emulator.config.declaration.chain import CHANNELS, noise_key
from llrf_emulator.twin import Twin
from llrf_emulator.twin.pins import STATUS_PINS
from support import ROOT, run

FLAGS = [name for name in STATUS_PINS if name != "overflow"]
BUS = ["s_axi_bvalid", "s_axi_bresp", "s_axi_rvalid", "s_axi_rresp", "s_axi_rdata"]
QUIET = {noise_key(name): 0 for name in CHANNELS}
PROBE_ERROR, WAVE_ERROR = 2e-4, 1e-3
WRITE_CLOCKS = 4  # from one write to the next
_FOLDER = tempfile.TemporaryDirectory(prefix="llrf-twin-")


def call(*command, cwd):
    result = run(command, cwd=cwd)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@functools.cache
def _runtime():
    """Verilator's own library and header, compiled once for all the models."""
    include = Path(call("verilator", "--getenv", "VERILATOR_ROOT", cwd=None).strip(), "include")
    flags = ["-std=c++17", "-faligned-new", "-w", f"-I{include}", f"-I{include}/vltstd"]
    folder = Path(_FOLDER.name)
    (folder / "runtime.cpp").write_text(
        '#include "verilated.cpp"\n#include "verilated_threads.cpp"\n'
    )
    (folder / "common.h").write_text('#include "verilated.h"\n')
    call("g++", *flags, "-c", "runtime.cpp", cwd=folder)
    call("g++", *flags, "common.h", cwd=folder)
    return [*flags, "-include", folder / "common.h", folder / "runtime.o", "-pthread"]


def compiled(twin, main, top="llrf_twin", sources=(), pins_header=""):
    folder = Path(tempfile.mkdtemp(dir=_FOLDER.name))
    twin.write(folder)
    (folder / "pins.h").write_text(pins_header)
    call("verilator", "--cc", "--Mdir", ".", "--top", top, "llrf_twin.v", *sources, cwd=folder)
    parts = [*folder.glob("V*.cpp"), main]
    (folder / "all.cpp").write_text("".join(f'#include "{part}"\n' for part in parts))
    call("g++", "-I.", "all.cpp", *_runtime(), "-o", "bench", cwd=folder)
    return folder / "bench"


class Bench:
    """A twin, and the station that has only what the twin has."""

    def __init__(self, source, overrides=None, seed=0):
        with warnings.catch_warnings(action="ignore"):
            self._make_twin = functools.partial(Twin, loader.load(source, overrides), seed)
            self.twin = self._make_twin()
            matching = (overrides or {}) | self.twin.matching_overrides
            self.config = loader.load(source, matching)
        self.rate_hz = self.config["sample_rate_hz"]
        self.dacs, self.adcs = (frontend.converters(self.config, side) for side in ("dac", "adc"))
        inputs = [pin for dac in self.dacs for pin in dac.pins] + ["trigger"]
        self.adc_pins = [pin for adc in self.adcs for pin in adc.pins]
        self.outputs = [*self.adc_pins, *FLAGS, "overflow", *BUS]
        header = "".join(
            f"#define {macro}(F) {' '.join(f'F({pin})' for pin in pins)}\n"
            for macro, pins in (("INPUTS", inputs), ("OUTPUTS", self.outputs))
        )
        self.program = compiled(self.twin, ROOT / "tests/twin/bench.cpp", pins_header=header)

    def words(self, drive_sqrt_w, piezo_v=0.0):
        """The DAC words that ask for a drive and a piezo voltage."""
        columns = []
        for dac in self.dacs:
            entry, half = dac.entry, 1 << dac.entry["bits"] - 1
            signal = drive_sqrt_w if entry["signal"] == "drive" else piezo_v + 0 * drive_sqrt_w
            gain = 10 ** (entry["gain_db"] / 20) * np.exp(1j * np.radians(entry["phase_deg"]))
            counts = np.repeat(signal / gain / dac.full_scale * half, dac.samples_per_clock)
            counts = counts.conjugate() if entry["conjugate"] else counts
            index = np.arange(len(counts))
            if dac.format == "iq":
                counts = np.stack([counts.real, counts.imag], axis=1)
            elif dac.format == "interleaved":
                counts = np.where(index % 2, counts.imag, counts.real)
            else:
                counts = (counts * np.exp(2j * np.pi * float(dac.if_cycles) * index)).real
            counts = np.clip(np.rint(counts), -half, half - 1).astype(np.int64)
            counts += half * (entry["coding"] == "offset")
            counts <<= (dac.word_bits - entry["bits"]) * (entry["justify"] == "left")
            columns.append(counts.reshape(len(signal), -1) % (1 << dac.word_bits))
        return np.hstack(columns)

    def play(self, words, bus=(), triggers=(), resets=()):
        """Each output pin, by name. `bus` has rows of a clock, an address, data and strobes."""
        rows = np.zeros((len(words) + 1, words.shape[1] + 5), np.int64)
        rows[1:, :-5], rows[:, -3] = words, -1
        rows[[clock + 1 for clock in triggers], -5] = 1
        rows[[0, *(clock + 1 for clock in resets)], -4] = 1
        for clock, *access in bus:
            rows[clock + 1, -3:] = access
        folder = self.program.parent
        rows.astype("<u4").tofile(folder / "in")
        call(self.program, "in", "out", cwd=folder)
        out = np.fromfile(folder / "out", "<u4").reshape(len(rows), -1)[1:]
        return dict(zip(self.outputs, out.astype(np.int64).T, strict=True))

    def bus(self, changes):
        """The writes for some (clock, key, value), one after the other, from reset on."""
        twin, accesses, free = self._make_twin(), [], 0
        for clock, key, value in changes:
            for address, word in twin.register_writes(key, value):
                accesses.append((max(clock, free), address, word, 0xF))
                free = accesses[-1][0] + WRITE_CLOCKS
        return accesses

    def kernel(self, words, changes=()):
        """The same pins from the kernel, with some (sample, key, value)."""
        station, rows, done = Station(self.config), [], 0
        for sample, key, value in changes:
            station.set(key, value, at_sample=sample)
        with station.loop(words=True) as loop:
            padded = np.pad(words, ((0, loop.terms.rows), (0, 0))).astype("<u4").view("<i4")
            while done < len(words):
                block = loop.receive()
                rows.append(np.column_stack([block.adc, block.flags]))
                loop.send(padded[done : done + len(block)])
                done += len(block)
        *adc, flags = np.vstack(rows)[: len(words)].astype(np.int64).T
        pins = {flag.name.lower(): (flags & flag.value != 0) * 1 for flag in Flag}
        return pins | dict(zip(self.adc_pins, adc, strict=True))

    def signals(self, pins):
        """For each ADC, its words in parts of the full scale, with a row for each of its pins."""
        found = {}
        for adc in self.adcs:
            entry, half = adc.entry, 1 << adc.entry["bits"] - 1
            words = np.array([pins[pin] for pin in adc.pins])
            words >>= (adc.word_bits - entry["bits"]) * (entry["justify"] == "left")
            counts = (words + half * (entry["coding"] == "signed")) % (2 * half) - half
            found[entry["name"] or entry["signal"]] = counts / half
        return found

    def errors(self, ours, theirs, samples=slice(None)):
        """For each ADC, the largest difference, in parts of the full scale."""
        ours, theirs = self.signals(ours), self.signals(theirs)
        return {name: np.abs(ours[name] - theirs[name])[:, samples].max() for name in ours}

    def assert_alike(self, ours, theirs, samples=slice(None)):
        errors = self.errors(ours, theirs, samples)
        for adc, error in zip(self.adcs, errors.values(), strict=True):
            is_wave = adc.entry["signal"] in ("forward", "reverse")
            assert error <= (WAVE_ERROR if is_wave else PROBE_ERROR), errors
        assert not ours["overflow"].any()

    def pulse(self, seconds=None):
        """The built-in controller's forward wave through a pulse or a fill, to play as a drive."""
        config = self.config
        seconds = seconds or sum(config[f"timing.{key}_s"] for key in ("fill", "flat_top", "decay"))
        return Station(config).run(seconds).forward[0].astype(complex)
