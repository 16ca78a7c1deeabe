import h5py
import numpy as np
import pytest
from scipy.io import savemat

from llrf_emulator import InputError
from llrf_emulator.config.tables import read_table

TIME_S, VALUES = np.array([0, 0.0005, 0.001, 0.0025]), np.array([1.5, 2j, -0.25, 0.5 - 0.5j])
CLEAN = "time_s,i,q\n0,1.5,0\n0.0005,0,2\n0.001,-0.25,0\n0.0025,0.5,-0.5\n"
POLAR = "".join(
    f"{1e3 * t:g},{abs(v):.12g},{np.angle(v, deg=True):g}\n"
    for t, v in zip(TIME_S, VALUES, strict=True)
)
TEXTS = {
    "clean": CLEAN.encode(),
    "marked": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("\n", "\r\n")
    .encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "quoted, in another case": CLEAN.replace("time_s,i,q", '"Time (s)","I [V]","Q [V]"').encode(),
    "Q before I": b"t,Q,I\n0,0,1.5\n0.0005,2,0\n0.001,0,-0.25\n0.0025,-0.5,0.5\n",
    "an oscilloscope's": ("Model,MSO64\nRecord Length,4\nDate,2024-01-05\n\n" + CLEAN).encode(),
    "a network analyser's": (
        "! Réseau n° 2\n# comment\nTime (ms),Magnitude,Phase (°)\n" + POLAR
    ).encode("cp1252"),
    "units on a row of their own": ("Time,Amplitude,Phase\n(ms),(V),(deg)\n" + POLAR).encode(),
}


def assert_is_the_table(path, form=None):
    table = read_table(path, form)
    assert table.x == pytest.approx(TIME_S) and table.y == pytest.approx(VALUES)


@pytest.mark.parametrize("way", TEXTS)
def test_text_as_people_save_it(tmp_path, way):
    (tmp_path / "ma table é.csv").write_bytes(TEXTS[way])
    assert_is_the_table(tmp_path / "ma table é.csv")


def test_numpy_and_matlab_files(tmp_path):
    np.save(tmp_path / "complex.npy", np.c_[TIME_S, VALUES])
    np.save(tmp_path / "polar.npy", np.c_[TIME_S, abs(VALUES), np.angle(VALUES)])
    savemat(
        tmp_path / "vectors.mat",
        {"phase_deg": np.angle(VALUES, deg=True), "time": TIME_S, "amplitude": abs(VALUES)},
    )
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        pairs = np.c_[TIME_S, VALUES].T
        file["table"] = np.rec.fromarrays([pairs.real, pairs.imag], names="real,imag")
    with (tmp_path / "v73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("complex.npy", "vectors.mat", "v73.mat"):
        assert_is_the_table(tmp_path / name)
    assert_is_the_table(tmp_path / "polar.npy", "amplitude-radians")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-0.25", "abc"), "row 4: 'abc' in column 2 is not a number"),
        (CLEAN.replace("0,1.5", "0,x"), "row 2: 'x'"),
        (CLEAN.replace("0,1.5", "O,1.5"), "row 2: 'O'"),
        (CLEAN.replace("0,1.5", "about 0,1.5"), "row 2: 'about 0'"),
        (CLEAN.replace("0,1.5", "n/a,1.5"), "row 2: 'n/a'"),
        (CLEAN.replace("0.001", "#DIV/0!"), "row 4: '#DIV/0!'"),
        ("time (us),amplitude,phase\n0,1,\n5,2,\n", "row 2: column 3 is empty"),
        ("time (us),amplitude,phase\n0,1\n5,2\n", "row 1: .* does not fit the 2 columns"),
        ("t,y\n0,1\n1,\n2,3\n", "row 3: column 2 is empty"),
        ("t,y\n0,1\n1,2\nt,y\n2,3\n", "row 4: 't' is not a number"),
        ("t,y\n0,1\n1,2,5\n2,3\n", "row 3: found 3 columns"),
        (CLEAN.replace("-0.25", "nan"), "row 4: nan in column 2 is not a finite number"),
        (CLEAN.replace("-0.25,", ""), "row 4: found 2 columns"),
        (CLEAN.replace("0.001", "0.0001"), "row 4: the first column must rise"),
        (CLEAN.replace("i,q", "a,b"), "does not say what its last two columns are"),
        (CLEAN.replace("time_s", "time (fortnights)"), "'fortnights' is unknown"),
        ("t;y\n1,000;2\n2,000;3\n", "decimals or thousands"),
        ("", "no rows of numbers"),
    ],
)
def test_a_wrong_or_unclear_table_is_refused_with_its_file_row_and_cause(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=f"bad.csv.*{message}"):
        read_table(tmp_path / "bad.csv")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="not a readable"):
        read_table(tmp_path / "objects.npy")
