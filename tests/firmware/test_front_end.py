import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from llrf_emulator import InputError
from support import cw

DAC = {"signal": "drive", "bits": 32, "full_scale": 1024}
ADC = {"signal": "forward", "bits": 32, "full_scale": 1024}


def words_through(adcs, dacs, answer, blocks=40, overrides=None):
    """`answer(clocks)` gives the DAC's words.

    Returns the ADC's words, the flags, and the station.
    """
    station = cw(
        {"frontend.adc": adcs, "frontend.dac": dacs, "loop.delay_s": 1e-6} | (overrides or {})
    )
    with station.loop(words=True) as loop:
        seen = []
        for _ in range(blocks):
            seen.append(loop.receive())
            loop.send(answer(seen[-1].first_sample + np.arange(len(seen[-1]))))
    return np.concatenate([b.adc for b in seen]), np.concatenate([b.clipped for b in seen]), station


def steady(value):
    return lambda clocks: np.tile(
        [round(value.real * 2**21), round(value.imag * 2**21)], (len(clocks), 1)
    )


CODINGS = st.fixed_dictionaries({
    "bits": st.integers(8, 24), "word_bits": st.integers(24, 32),
    "justify": st.sampled_from(["left", "right"]), "coding": st.sampled_from(["signed", "offset"]),
})  # fmt: skip


def coded(counts, coding):
    shift = (coding["word_bits"] - coding["bits"]) * (coding["justify"] == "left")
    return (
        (counts + (coding["coding"] == "offset") * 2 ** (coding["bits"] - 1))
        * 2**shift
        % 2 ** coding["word_bits"]
    )


@given(CODINGS, st.integers(-1000, 1000), st.sampled_from(["nearest", "floor"]))
def test_an_adc_word_is_the_rounded_clipped_and_coded_value(coding, value, rounding):
    adc = ADC | coding | {"full_scale": 777, "rounding": rounding}
    words, clipped, _ = words_through([adc], [DAC], steady(complex(value)), blocks=3)
    half = 2 ** (coding["bits"] - 1)
    counts = int({"nearest": np.rint, "floor": np.floor}[rounding](value * (half / 777)))
    assert int(words[-1, 0]) % 2 ** coding["word_bits"] == coded(
        min(max(counts, -half), half - 1), coding
    )
    assert clipped[-1] == (not -half <= counts < half)


@given(CODINGS, st.floats(-1, 0.99))
def test_a_dac_word_is_read_in_its_coding(coding, part):
    half = 2 ** (coding["bits"] - 1)
    word = np.array([coded(int(part * half), coding), coded(0, coding)], np.uint32).view(np.int32)
    *_, station = words_through(
        [ADC], [DAC | coding], lambda clocks: np.tile(word, (len(clocks), 1)), blocks=3
    )
    assert station.recent(1e-7).forward[0, 0] == pytest.approx(1024 * int(part * half) / half)


@pytest.mark.parametrize("conjugate", [False, True])
def test_if_samples_are_the_real_part_on_the_carrier(conjugate):
    port = {
        "format": "if",
        "if_m": 7,
        "if_n": 33,
        "conjugate": conjugate,
        "gain_db": -20,
        "phase_deg": 90,
    }
    reference = port | {"signal": "reference", "bits": 16, "gain_db": 0, "phase_deg": 0}
    words, *_ = words_through([ADC | port, reference], [DAC], steady(300 + 400j))
    seen, carrier = 0.1j * (300 + 400j), np.exp(2j * np.pi * 7 / 33 * np.arange(len(words)))
    assert words[10:, 0] / 2**21 == pytest.approx(
        ((np.conj(seen) if conjugate else seen) * carrier).real[10:], abs=1e-4
    )
    assert words[:, 1] == pytest.approx(0.8 * 2**15 * carrier.real, abs=0.5)


@pytest.mark.parametrize(
    ("m", "n", "per_clock"), [(203, 264, 2), (7, 33, 1), (1, 4, 1), (3, 100, 4)]
)
def test_a_dac_at_if_keeps_its_image_under_60_db_and_its_delay_within_the_loops(m, n, per_clock):
    def answer(clocks):
        indices = per_clock * clocks[:, None] + np.arange(per_clock)
        wave = (300 + 400j) * np.exp(2j * np.pi * (m / n + 1e-4 / per_clock) * indices)
        return np.rint(wave.real * 2**21).astype(int)

    dac = DAC | {"format": "if", "if_m": m, "if_n": n, "samples_per_clock": per_clock}
    words, *_ = words_through([ADC], [dac], answer, blocks=300)
    forward, clocks = (words[100:] @ [1, 1j]) / 2**21, np.arange(100, len(words))
    relative = forward / ((300 + 400j) * np.exp(2j * np.pi * 1e-4 * clocks))
    assert abs(abs(relative.mean()) - 1) < 1e-3 and abs(relative - relative.mean()).max() < 1e-3
    assert -np.angle(relative.mean()) / (2 * np.pi * 1e-4) == pytest.approx(10, abs=0.9)


def test_interleaved_ports_and_their_own_delays():
    def answer(clocks):
        return np.where(clocks % 2, -2, 1) * (clocks // 2 * 2) * 2**21

    port = {"format": "interleaved"}
    words, *_ = words_through(
        [ADC, ADC | port | {"delay_samples": 4}], [DAC | port | {"delay_samples": 3}], answer
    )
    forward = words[:, :2] @ [1, 1j] / 2**21
    assert list(forward[114:118]) == [100 - 200j, 100 - 200j, 102 - 204j, 102 - 204j]
    assert list(words[118:122, 2] / 2**21) == [100, -200, 102, -204]


def test_an_adc_with_several_samples_in_a_clock_gives_them_in_order():
    wide = ADC | {"samples_per_clock": 4}
    adcs = [wide | {"name": "a", "format": "if", "if_m": 7, "if_n": 33}, wide | {"name": "b"}]
    adcs.append(wide | {"name": "c", "format": "interleaved"})

    def answer(clocks):
        return np.c_[clocks, -2 * clocks] * 2**21

    words, _, station = words_through(adcs, [DAC], answer)
    names = [pin["name"] for pin in station.pins["adc"]]
    assert names[:7] == ["a_0", "a_1", "a_2", "a_3", "b_i_0", "b_q_0", "b_i_1"] and len(names) == 16
    clocks, values = np.arange(10, len(words)), words[10:] / 2**21
    forward = (clocks - 10) * (1 - 2j)
    carrier = np.exp(2j * np.pi * 7 / 33 * (4 * clocks[:, None] + np.arange(4)))
    assert values[:, :4] == pytest.approx((forward[:, None] * carrier).real, abs=1e-4)
    assert values[:, 4:] == pytest.approx(np.tile(np.c_[forward.real, forward.imag], 6), abs=1e-4)


def test_an_adcs_offset_is_in_its_words_and_not_on_the_carrier():
    port = ADC | {"bits": 16, "format": "if", "if_m": 1, "if_n": 4}
    adcs = [port, port | {"offset_counts": -37}, ADC | {"bits": 16, "offset_counts": 20_000}]
    words, clipped, _ = words_through(adcs, [DAC], steady(300 + 400j))
    assert set(words[:, 1] - words[:, 0]) == {-37}
    assert list(words[-1, 2:]) == [300 * 32 + 20_000, 2**15 - 1] and clipped[-1]


@pytest.mark.parametrize(("given_hz", "input_hz"), [(0, 5e6), (1305e6, 1305e6)])
def test_jitter_limits_the_signal_to_noise_ratio_as_the_textbook_says(given_hz, input_hz):
    port = ADC | {"format": "if", "if_m": 1, "if_n": 4, "samples_per_clock": 2}
    adcs = [port, port | {"jitter_s": 2e-12, "input_frequency_hz": given_hz}]
    words, *_ = words_through(adcs, [DAC], steady(300 + 400j), blocks=500)
    clean, error = words[10:, :2].ravel(), (words[10:, 2:] - words[10:, :2]).ravel().astype(float)
    assert error.std() / clean.std() == pytest.approx(2 * np.pi * input_hz * 2e-12, rel=0.03)
    assert abs(np.corrcoef(error[4:], error[:-4])[0, 1]) < 0.04


def test_jitter_is_phase_noise_that_the_reference_shares_however_the_run_is_cut():
    jitter = {"jitter_s": 1e-12, "input_frequency_hz": 1.3e9}
    adcs = [ADC | jitter, ADC | jitter | {"signal": "reference"}]

    def run(rows, seed):
        station = cw({"frontend.adc": adcs, "frontend.dac": [DAC], "loop.delay_s": 1e-6}, seed)
        with station.loop(rows, words=True) as loop:
            seen = []
            for _ in range(1000 // rows):
                seen.append(loop.receive().adc)
                loop.send(steady(300 + 400j)(range(rows)))
        return np.concatenate(seen)[10:].astype(float).view(complex).T

    forward, reference = signals = run(10, seed=1)
    assert np.angle(forward).std() == pytest.approx(2 * np.pi * 1.3e-3, rel=0.08)
    assert abs(forward).std() < 1 and np.angle(forward / reference).std() < 1e-8
    assert np.array_equal(run(4, seed=1), signals) and not np.array_equal(run(10, seed=2), signals)


def test_a_piezo_dac_moves_the_resonance():
    mode = {"frequency_hz": 1e5, "q": 0.7, "piezo_hz_per_v": 10}
    dacs = [DAC, {"signal": "piezo", "bits": 12}]
    *_, station = words_through(
        [ADC],
        dacs,
        lambda clocks: np.tile([0, 0, 1024], (len(clocks), 1)),
        100,
        {"cavity.mechanical_modes": [mode]},
    )
    assert station.recent(1e-7).detuning_hz[0, 0] == pytest.approx(500, rel=1e-3)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"format": "if", "if_m": 1, "if_n": 2}, "its own image"),
        ({"if_m": 7, "if_n": 33}, 'only with format = "if"'),
        ({"jitter_s": 1e-12}, "needs input_frequency_hz"),
        ({"format": "interleaved", "samples_per_clock": 3}, "1 or an even number"),
        ({"word_bits": 12}, "word_bits must be at least"),
        ({"cavity": 2}, "numbered from 1 to 1"),
        ({"bit": 14}, "Did you mean bits"),
    ],
)
def test_a_port_that_cannot_work_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        cw({"frontend.adc": [ADC | entry]})
