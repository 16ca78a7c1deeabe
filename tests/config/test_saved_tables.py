"""Tables as instruments, loggers and spreadsheets save them."""

import datetime
import struct
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from llrf_emulator import InputError
from llrf_emulator.config.readers import MOST_ROWS, open_file, text
from llrf_emulator.config.tables import Table, table_from_setting

TRACE, PIEZO, CURVE = "microphonics.recording", "piezo.table", "amplifier.table"
DRIVE, SETPOINT = "controller.feedforward_table", "controller.setpoint_table"
TIME_S, DETUNING_HZ = np.array([0, 2e-3, 4e-3, 6e-3]), np.array([1.5, -2, 3.25, 0.5])
INPUT, OUTPUT = np.array([10.0, 20, 40, 60]), np.array([10.0, 20, 36, 50])


def rows(pattern, *columns):
    columns = [np.asarray(c).tolist() for c in columns or (TIME_S, DETUNING_HZ)]
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


PLAIN, IN_MS = rows("{},{}"), rows("{:g},{}", 1e3 * TIME_S, DETUNING_HZ)
IN_MS_AND_KHZ = rows("{:g},{}", 1e3 * TIME_S, DETUNING_HZ / 1e3)
VALUES, COUNTED = rows("{}", DETUNING_HZ), rows("{},{},", range(4), DETUNING_HZ)
MS = (range(0, 8, 2), DETUNING_HZ)


@pytest.fixture
def read(tmp_path):
    def read(key, content, file="saved.csv", **options):
        if content is not None:
            (tmp_path / file).write_text(content)
        return table_from_setting(key, {"file": file} | options, tmp_path)

    return read


def assert_is_the_trace(table, start_s=0.0):
    assert table.x == pytest.approx(TIME_S + start_s, rel=1e-9, abs=1e-12)
    assert table.y == pytest.approx(DETUNING_HZ, rel=1e-9)


TRACES = {
    "msec": "Time (msec),Detuning (Hz)\n" + IN_MS,
    "rad/s": "time_s,dw (rad/s)\n" + rows("{},{}", TIME_S, 2 * np.pi * DETUNING_HZ),
    "rad/s in a name": "t_s,dw_rad_s\n" + rows("{},{}", TIME_S, 2 * np.pi * DETUNING_HZ),
    "units in names": "time_ms,detuning_khz\n" + IN_MS_AND_KHZ,
    "units in camel case": "timeMs,detuningKHz\n" + IN_MS_AND_KHZ,
    "units after strokes": "t/ms,Δf/kHz\n" + IN_MS_AND_KHZ,
    "a row of units": "Time,Detuning\nms,kHz\n" + IN_MS_AND_KHZ,
    "a row with one unit": "Time,Detuning\nms,\n" + IN_MS,
    "units alone": "ms,kHz\n" + IN_MS_AND_KHZ,
    "a comment of units": "# units: ms, kHz\nt,df\n" + IN_MS_AND_KHZ,
    "a sentence": "# Time in ms, and the detuning is in kHz.\nt,y\n" + IN_MS_AND_KHZ,
    "numbered comments": "# column 1: t [ms]\n# column 2: shift [kHz]\n" + IN_MS_AND_KHZ,
    "a header in a comment": "# time [ms], df [kHz]\n" + IN_MS_AND_KHZ.replace(",", " "),
    "spaces in the header": "time in ms  detuning\n" + IN_MS.replace(",", " "),
    "other figures": "# RF 1300 MHz, pulse 2 ms\nFrequency (MHz),1300\ntime,df\n" + PLAIN,
    "another order": "detuning_hz,time_s\n" + rows("{1},{0}"),
    "other columns": "n,state,T (K),Time (ms),fwd (kW),CAV1 (Hz),note\n"
    + rows("7,on,2.0,{},1.8,{},", *MS),
    "an index from pandas": ",time,detuning\n" + rows("{},{},{}", range(4), TIME_S, DETUNING_HZ),
    "a stated rate": "# rate: 500 Hz\n# CAV1:DF\n" + VALUES,
    "a rate in kS/s": "Sampling rate (kS/s),0.5\ndetuning\n" + VALUES,
    "an interval": "% dt = 2 ms\n" + VALUES,
    "one column with decimal commas": "# fs = 0,5 kHz\n"
    + VALUES.replace(".0", "").replace(".", ","),
    "counted samples": "# fs = 500\nsample,df,\n" + COUNTED,
    "settings beside the data": "Record Length,4,,0,1.5,\nSample Interval,2e-3,,0.002,-2,\n"
    ",,,0.004,3.25,\nSource,CH2,,0.006,0.5,\n",
    "epoch seconds": "time,detuning_hz\n" + rows("1750000000.00{},{}", *MS),
    "epoch milliseconds": "timestamp,df\n" + rows("175000000000{},{}", *MS),
    "epoch nanoseconds": "time_ns,df\n" + rows("175000000000{}000123,{}", *MS),
    "ISO times": "when,df\n" + rows("2025-06-15T12:00:00.00{}Z,{}", *MS),
    "ISO times between spaces": rows("2025-06-15 12:00:00.00{} {}", *MS),
    "a change of zone": "2025-03-30T01:59:59.998+01:00,1.5\n2025-03-30T03:00:00+02:00,-2\n"
    "2025-03-30T03:00:00.002+02:00,3.25\n2025-03-30T03:00:00.004+02:00,0.5\n",
    "a date and a time": "Datum;Zeit;df\n"
    + rows("15.06.2025;12:00:00,00{};{}", *MS)
    .replace(".5", ",5")
    .replace(".25", ",25")
    .replace("2.0", "2"),
    "times across midnight": "23:59:59.998,1.5\n00:00:00,-2\n00:00:00.002,3.25\n0:00:00.004,.5\n",
    "a monitor's log": rows("CAV1:DF 2025-06-15 12:00:00.00{}000 {}", *MS),
}


@pytest.mark.parametrize("way", TRACES)
def test_a_trace_needs_no_options(read, way):
    assert_is_the_trace(read(TRACE, TRACES[way]))


EARLY = rows("{:e},{:e}", TIME_S - 2e-3, DETUNING_HZ)
OSCILLOSCOPES = {
    "Tektronix MDO": "Model,MDO3024\nFirmware Version,1.26\n\nWaveform Type,ANALOG\n"
    "Horizontal Units,s\nHorizontal Scale,4e-05\nSample Interval,0.002\nRecord Length,4\n"
    "Gating,0.0% to 100.0%\nVertical Units,V\nVertical Scale,0.5\n,\nLabel,\nTIME,CH1\n" + EARLY,
    "Tektronix TDS": "Record Length,4.0e+00,,  -0.002,  1.5,\nVertical Units,V,,  0.000, -2.0,\n"
    "Source,CH1,,  0.002,  3.25,\nHorizontal Units,s,,  0.004,  0.5,\n",
    "Tektronix DPO": '"Record Length",4,"Points",-2e-3,1.5\n"Sample Interval",2e-3,s,0,-2\n'
    '"",,,2e-3,3.25\n"",,,4e-3,0.5\n',
    "Rigol DS1000Z": "X,CH1,Start,Increment,\nSequence,Volt,-2.0e-03,2.0e-03\n" + COUNTED,
    "Rigol DS1000E": "X,CH1,\nSecond,Volt,\n" + EARLY.replace("\n", ",\n"),
    "Rigol DHO": "CH1V,t0 =-2.000000e-03, tInc = 2.000000e-03,\n" + VALUES.replace("\n", ",,\n"),
    "Rigol MSO": "Time(s),CH1V\n" + EARLY,
    "Keysight InfiniiVision": "x-axis,1\nsecond,Volt\n" + EARLY,
    "Keysight Infiniium": "Revision:,0\nStart:,0\nPoints:,4\nXInc:,2.0E-03\nXOrg:,-2.0E-03\n"
    "YInc:,1e-4\nDate:,19 NOV 2025\nTime:,14:23:42\nXUnits:,second\nYUnits:,Volt\nData:,\n"
    + VALUES,
    "R&S RTB": "in s,C1 in V\n" + EARLY,
    "LeCroy": "LECROYWR610Zi,60696,Waveform\nSegments,1,SegmentSize,4\n"
    "Segment,TrigTime,TimeSinceSegment1\n#1,15-Jun-2025 12:00:00,0\nTime,Ampl\n" + EARLY,
}


@pytest.mark.parametrize("model", OSCILLOSCOPES)
def test_an_oscilloscope_s_export(read, model):
    assert_is_the_trace(read(PIEZO, OSCILLOSCOPES[model]), start_s=-2e-3)
    if model not in ("Tektronix DPO", "LeCroy"):  # These two state no unit.
        with pytest.raises(InputError, match=r"another quantity.*units = \[.*\"Hz\"\]"):
            read(TRACE, None)


def test_a_waveform_whose_settings_are_in_a_file_beside_it(read, tmp_path):
    (tmp_path / "shot.csv").write_text("Resolution:0.002:\nXStart:-0.002:\nSignalResolution:0.002:")
    assert_is_the_trace(read(PIEZO, VALUES, "shot.Wfm.csv"), -2e-3)
    assert_is_the_trace(read(PIEZO, None, "shot.csv"), -2e-3)


def test_rows_without_values_at_either_end_are_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="row 3: .* left out, 2 in all"):
        table = read(PIEZO, f"x-axis,1\nsecond,Volt\n-4e-3,\n{EARLY}End of data\n")
    assert_is_the_trace(table, -2e-3)


FIVE = "#stand 4\nTime (ms)\tgrad\tphase\tfwd\tdetune\n" + rows("{}\t12.1\t33\t1.8\t{}", *MS)
CHANNELS = "Vertical Units,A,mV\nTIME,CH1,CH2\n" + rows("{},9,{}", TIME_S, 50 * DETUNING_HZ)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (FIVE, {"columns": ["Time", "detune"]}),
        (FIVE, {"columns": ["time (ms)", 5]}),
        (FIVE, {"columns": ["detune"], "rate_hz": "0.5 kHz"}),
        (VALUES, {"rate_hz": 500}),
        (IN_MS_AND_KHZ, {"units": ["ms", "kHz"]}),
        (CHANNELS, {"columns": [1, "CH2"], "units": ["", "0.02 Hz"]}),
    ],
)
def test_options_choose_columns_units_and_a_rate(read, content, options):
    assert_is_the_trace(read(TRACE, content, **options))


def test_each_channel_has_its_own_vertical_unit(read):
    assert read(PIEZO, CHANNELS, columns=[1, 3]).y == pytest.approx(0.05 * DETUNING_HZ)


@pytest.mark.parametrize(
    ("key", "content", "options", "message"),
    [
        (TRACE, "Frequency (Hz),PSD (Hz^2/Hz)\n10,0.2\n20,0.9\n", {}, "Frequency .* a spectrum"),
        (TRACE, "freq,y\n10,0.2\n20,0.9\n", {}, "'freq' is a frequency"),
        (TRACE, "t,a,b\n0,1,2\n1,1,2\n", {}, r"2 'a', 3 'b'.*columns = \[\"t\", \"a\"\]"),
        (TRACE, "t,df1,df2\n0,1,2\n1,1,2\n", {}, "which column is the detuning"),
        (TRACE, "time,phase\n" + PLAIN, {}, "which column is the detuning"),
        (TRACE, "time,df (deg)\n" + PLAIN, {}, "'deg' is of another quantity"),
        (TRACE, "time,df_counts\n" + PLAIN, {}, "'counts' is of another quantity"),
        (TRACE, "time,df (LSB)\n" + PLAIN, {}, "'LSB' is unknown"),
        (TRACE, "time,df_mhz\n" + PLAIN, {}, "m is milli and M is mega"),
        (TRACE, "# detuning in V\ntime,y\n" + PLAIN, {}, "'V' is of another quantity"),
        (TRACE, "# scaled to kHz by Ann\ntime,y\n" + PLAIN, {}, "mentions kHz"),
        (TRACE, "sample,df,\n" + COUNTED, {}, "states no sample rate"),
        (TRACE, VALUES, {}, "rate_hz = "),
        (TRACE, "df\n4\x1c\n4\n", {}, "rate_hz = "),
        pytest.param(TRACE, f"df\n{'9' * 5000}\n4\n", {}, "rate_hz = ", id="5,000 digits"),
        (TRACE, "time,df\n" + PLAIN, {"rate_hz": 1000}, "give 500 Hz"),
        (TRACE, "01/02/2025 0:00,1\n02/02/2025 0:00,2\n", {}, "day or the month"),
        (TRACE, FIVE, {"columns": ["Time", "detuning"]}, "no column 'detuning'.*5 'detune'"),
        (TRACE, FIVE, {"columns": [0, 1]}, "no column 0"),
        (TRACE, FIVE, {"columns": "Time"}, "columns must be a list"),
        (TRACE, FIVE, {"colums": [1, 5]}, "Did you mean columns"),
        (TRACE, FIVE, {"units": ["ms"]}, "one entry for each column"),
        (TRACE, FIVE, {"sheet": 1}, "not a spreadsheet"),
        (CURVE, "Pin,Pout\n1,1\n4,4\n", {}, "a power, but not whether in W"),
        (DRIVE, "t,I (W),Q (W)\n0,1,1\n1,4,4\n", {}, "I and Q are in √W"),
        (DRIVE, "t,drive,probe_phase,x\n0,1,1,1\n1,4,4,1\n", {}, "goes with 'drive'"),
    ],
)
def test_what_is_in_doubt_is_refused(read, key, content, options, message):
    with pytest.raises(InputError, match=message):
        read(key, content, **options)


def dbm(sqrt_w):
    return 30 + 20 * np.log10(sqrt_w)


CURVES = {
    "√W": "drive_sqrt_w,output_sqrt_w\n" + rows("{},{}", INPUT, OUTPUT),
    "watts": "Pin (Watt),Pout (Watt)\n" + rows("{},{}", INPUT**2, OUTPUT**2),
    "√kW": "drive (√W),output (√kW)\n" + rows("{},{}", INPUT, OUTPUT / 1000**0.5),
    "dBm": "Pin (dBm),Pout (dBm)\n" + rows("{},{}", dbm(INPUT), dbm(OUTPUT)),
    "W and kW": "P_in [W];P_out [kW]\n100;0,1\n400;0,4\n1600;1,296\n3600;2,5\n",
    "a comment": "# All powers in dBm\nPout,Pin\n" + rows("{1},{0}", dbm(INPUT), dbm(OUTPUT)),
    "63 dB and 137°": "f (MHz),Pin_dBm,Gain_dB,Pout_kW,Phase (mrad),Eff (%)\n"
    + rows("1300,{},1,{},2391.1,40", dbm(INPUT) - 63, OUTPUT**2 / 1e3),
    "gain alone": "Pin (dBm),Gain (dB)\n"
    + rows("{},{}", dbm(INPUT) - 50, 50 + 20 * np.log10(OUTPUT / INPUT)),
}


@pytest.mark.parametrize("way", CURVES)
def test_an_amplifier_s_curve(read, way):
    table = read(CURVE, CURVES[way])
    assert table.x == pytest.approx(INPUT) and table.y == pytest.approx(OUTPUT)


def test_the_small_signal_gain_is_the_slope_at_the_origin_of_a_noisy_curve():
    drive, gain = np.linspace(0, 3, 200), 80 * np.exp(2j)
    noise = 1e-4 * np.random.default_rng(1).normal(size=200)
    output = gain * (np.tanh(drive) + noise) * np.exp(0.3j * drive**2)
    table = table_from_setting(CURVE, {"x": drive, "y": output}, None)
    assert table.removed_gain == pytest.approx(gain, rel=2e-3)


def test_a_complex_value_is_found_among_others(read):
    content = "probe_i,fwd_q,t_us,probe_q,fwd_i\n1,2,0,3,4\n5,6,1,7,8\n"
    assert read(DRIVE, content).y.tolist() == [4 + 2j, 8 + 6j]
    table = read(SETPOINT, "t,Phase (mrad),Amplitude (%)\n0,0,50\n1,500,100\n")
    assert table.y == pytest.approx([0.5, np.exp(0.5j)])


def test_matlab_variables_fields_and_matrices(read, tmp_path):
    files = {
        "scalar.mat": ({"t": TIME_S, "df": DETUNING_HZ, "fs": 500.0, "who": "Ann"}, {}),
        "rate.mat": ({"trace": DETUNING_HZ, "Fs": 500}, {}),
        "struct.mat": ({"log": {"t": TIME_S + 1.75e9, "df": DETUNING_HZ, "a": np.ones(9)}}, {}),
        "fields.mat": ({"log": {"a": TIME_S, "b": DETUNING_HZ}}, {"columns": ["log.a", "log.b"]}),
        "matrix.mat": ({"m": np.c_[OUTPUT, DETUNING_HZ, TIME_S], "k": 1}, {"columns": [3, 2]}),
        "both.mat": ({"t": TIME_S, "m": np.c_[INPUT, DETUNING_HZ]}, {"columns": ["t", "m(:,2)"]}),
    }
    for name, (variables, options) in files.items():
        savemat(tmp_path / name, variables, do_compression=True)
        assert_is_the_trace(read(TRACE, None, name, **options))


def test_hdf5_and_numpy_archives(read, tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["run/time"], file["run/cavity"] = 1e3 * TIME_S, DETUNING_HZ / 1e3
        file["run/time"].attrs["units"], file["run/cavity"].attrs["Unit"] = "ms", np.bytes_("kHz")
        file.create_dataset("unrelated", (10**9,), "f8", chunks=True)
    assert_is_the_trace(read(TRACE, None, "log.h5"))
    assert_is_the_trace(read(TRACE, None, "log.h5", columns=["/run/time", "run.cavity"]))
    with pytest.raises(InputError, match="1,000,000,000 rows"):
        read(TRACE, None, "log.h5", columns=["unrelated"], rate_hz=1)
    np.savez(tmp_path / "log.npz", detuning=DETUNING_HZ, dt=2e-3)
    assert_is_the_trace(read(TRACE, None, "log.npz"))


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Cavity 3; second cool-down"])
    sheet = book.create_sheet("Run 1")
    for row in ([], [None, "Time", "Detuning"], [None, "ms", "Hz"]):
        sheet.append(row)
    for row in zip(*MS, strict=True):
        sheet.append([None, *row])
    book.save(tmp_path / "log.xlsx")
    assert_is_the_trace(read(TRACE, None, "log.xlsx"))
    sheet = book.create_sheet("Run 2")
    for ms, hz in zip(*MS, strict=True):
        sheet.append([datetime.datetime(2025, 6, 15, 12, 0, 0, 1000 * ms), hz])
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match=r"'Run 1', 'Run 2'. Choose one"):
        read(TRACE, None, "log.xlsx")
    assert_is_the_trace(read(TRACE, None, "log.xlsx", sheet="run 2"))
    assert_is_the_trace(read(TRACE, None, "log.xlsx", sheet=2))


@pytest.mark.parametrize("suffix", ["mat", "h5", "npy", "xlsx", "png"])
def test_a_damaged_file_is_refused(read, tmp_path, suffix):
    starts = {"mat": b"MATLAB 5.0", "h5": b"\x89HDF", "npy": b"\x93NUMPY", "xlsx": b"PK\3\4"}
    (tmp_path / f"a.{suffix}").write_bytes(starts.get(suffix, b"\x89PNG") + bytes(range(256)))
    with pytest.raises(InputError, match=f"a.{suffix} is not"):
        read(TRACE, None, f"a.{suffix}")


def test_a_file_past_the_row_limit_is_refused_before_it_is_loaded(tmp_path):
    (tmp_path / "full.csv").write_text("t,y\n" + "1,2\n" * MOST_ROWS)
    open_file(tmp_path / "full.csv")
    (tmp_path / "long.csv").write_text("t,y\n" + "1,2\n" * (MOST_ROWS + 1))
    with pytest.raises(InputError, match="limit of 2,000,000"):
        open_file(tmp_path / "long.csv")
    # The header of a compressed matrix with none of its numbers, so that loading it would fail.
    header = struct.pack("<10I", 14, 960_000_048, 6, 8, 6, 0, 5, 8, 60_000_000, 2)
    packed = zlib.compress(header + b"\1\0\1\0m\0\0\0")
    start = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed))
    (tmp_path / "long.mat").write_bytes(start + packed)
    with pytest.raises(InputError, match="60,000,000 rows"):
        open_file(tmp_path / "long.mat")


@pytest.mark.parametrize("pattern", ["{},{}", "{};{}", "{}  {}", '"{}","{}"\n'])
def test_a_file_of_many_pieces_gives_every_row_and_names_a_bad_one(read, monkeypatch, pattern):
    monkeypatch.setattr(text, "_PIECE_CHARACTERS", 500)
    x, y = np.arange(400) / 8, np.random.default_rng(0).normal(size=400).round(5)
    content = rows(pattern, x, y).replace(".", "," if ";" in pattern else ".")
    table = read(TRACE, content)
    assert np.array_equal(table.x, x) and np.array_equal(table.y, y)
    lines = content.split("\n")
    lines[300] += "x"
    with pytest.raises(InputError, match="row 301: "):
        read(TRACE, "\n".join(lines))


@pytest.mark.parametrize(
    "value",
    [
        np.c_[TIME_S, DETUNING_HZ],
        np.c_[TIME_S, DETUNING_HZ].tolist(),
        {"x": TIME_S, "y": DETUNING_HZ},
        {"rate_hz": 500, "y": DETUNING_HZ.tolist()},
        {"x": [0, 2, 4, 6], "y": DETUNING_HZ, "units": ["ms", "Hz"]},
        Table("stored", TIME_S, DETUNING_HZ + 0j).to_dict(),
    ],
)
def test_a_table_may_be_arrays(value):
    assert_is_the_trace(table_from_setting(TRACE, value, None))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[0, 1], [1]], "two or more rows"),
        ([[0, 1], [0, 2]], "row 2: the first column must rise"),
        ([[0, 1], [1, float("nan")]], "not a finite number"),
        ({"x": [0, 1], "y": [1, 2, 3]}, "same number of rows"),
        ({"y": [1, 2]}, "or give rate_hz"),
        ("a.csv", "opens no file"),
    ],
)
def test_wrong_arrays_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        table_from_setting(DRIVE, value, None)
