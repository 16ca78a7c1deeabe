"""The same seeded requests go to our IOC and to one of EPICS base, and the answers must agree."""

import random

import numpy as np
import pytest

from circuits import (
    ALARM,
    ARCHIVE,
    CONTROL,
    DOUBLE,
    ENUM,
    FLOAT,
    LONG,
    PROPERTY,
    SHORT,
    STRING,
    TIME,
    VALUE,
    Circuit,
    base_ioc,
)
from llrf_clients.running import RunningService
from support import LIGHT

DATABASE = """
record(ao, "X:BEAM:PHASE") { field(EGU, "deg") field(PREC, 3) field(PINI, "YES") field(VAL, 0)
    field(DRVL, -360) field(DRVH, 360) field(LOPR, -360) field(HOPR, 360) }
record(ao, "X:CTRL:KI") { field(EGU, "1/s") field(DRVH, 1e12) field(HOPR, 1e12) }
record(ao, "X:FAULT:DELAY") { field(EGU, "s") field(PREC, 3) }
record(bo, "X:BEAM:ENABLE") { field(ZNAM, "Off") field(ONAM, "On") }
record(mbbo, "X:BEAM:MODE") { field(ZRST, "cw") field(ONST, "pulsed") field(TWST, "triggered") }
record(waveform, "X:CTRL:FF:I_WF") { field(FTVL, "DOUBLE") field(NELM, 65536) field(PREC, 3)
    field(EGU, "sqrt(W)") field(LOPR, -1e6) field(HOPR, 1e6) }
record(ai, "X:RT:LATE_COUNT") { field(VAL, 0) field(PINI, "YES") }
record(lsi, "X:SIM:STATION") { field(SIZV, 2001) field(INP, {const: "EMULATOR lcls2"})
    field(PINI, "YES") }
"""
WAVEFORM = "CTRL:FF:I_WF"
RANGES = [f"{WAVEFORM}.{text}" for text in ("[2:5]", "[1:2:-2]", "[-3:]", "[4]", "{arr:{s:1,i:3}}")]
VALUES = [
    *("BEAM:PHASE", "CTRL:KI", "BEAM:ENABLE", "BEAM:MODE", "RT:LATE_COUNT"),
    *("SIM:STATION", "SIM:STATION.VAL$", WAVEFORM, *RANGES),
]
# caproto misreads the control form of a string.
TYPES = [kind for kind in range(35) if kind != CONTROL + STRING]
LIMITS, SEVERITIES = ["HIHI", "HIGH", "LOW", "LOLO"], ["HHSV", "HSV", "LSV", "LLSV"]
FIELDS = [
    *(f"BEAM:PHASE.{name}" for name in [*LIMITS, *SEVERITIES, "MDEL", "ADEL", "SEVR", "STAT"]),
    *(f"BEAM:PHASE.{name}" for name in ("EGU", "PREC", "HOPR", "LOPR", "DRVH", "DRVL", "SCAN")),
    *(f"{WAVEFORM}.{name}" for name in ("NELM", "NORD", "FTVL", "RTYP")),
    *(f"BEAM:ENABLE.{name}" for name in ("ZNAM", "ONAM", "RTYP", "UDF")),
    *("BEAM:MODE.TWST", "BEAM:MODE.THST", "BEAM:MODE.RTYP", "SIM:STATION.RTYP"),
]
MONITORS = [
    *(("BEAM:PHASE", mask, TIME + DOUBLE, 0) for mask in (VALUE, ARCHIVE, ALARM, VALUE | ALARM)),
    ("BEAM:PHASE", PROPERTY, CONTROL + DOUBLE, 0),
    ("BEAM:PHASE", VALUE, STRING, 1),
    ('BEAM:PHASE.{"dbnd":{"abs":90}}', VALUE | ALARM, TIME + DOUBLE, 0),
    ("BEAM:PHASE.SEVR", VALUE, STRING, 0),
    ("BEAM:PHASE.STAT", VALUE, STRING, 0),
    ("CTRL:KI.{dbnd:{rel:50}}", VALUE, DOUBLE, 0),
    ("BEAM:ENABLE", VALUE, TIME + STRING, 0),
    ("BEAM:MODE", ARCHIVE, ENUM, 0),
    ("SIM:STATION", VALUE, DOUBLE, 0),
    (WAVEFORM, VALUE, TIME + DOUBLE, 0),
    (WAVEFORM, VALUE, FLOAT, 1000),
    (RANGES[0], VALUE, DOUBLE, 3),
    (f"{WAVEFORM}.NORD", VALUE, LONG, 0),
]


@pytest.fixture
def both(tmp_path):
    (tmp_path / "twin.db").write_text(DATABASE)
    with (
        RunningService("lcls2", overrides=LIGHT, clock="lockstep", prefix="X:") as service,
        base_ioc(tmp_path / "twin.db") as port,
        Circuit(service.ca_port, "X:") as ours,
        Circuit(port, "X:") as base,
    ):
        for circuit in (ours, base):
            for name in ("BEAM:PHASE", "CTRL:KI", "BEAM:ENABLE", "BEAM:MODE", "FAULT:DELAY"):
                circuit.put(name, 1)
            circuit.put(WAVEFORM, np.arange(9.0))
        yield ours, base


def answer(reply):
    """All that a client can see of a reply, but for its time."""
    if reply.status.name != "ECA_NORMAL":
        return reply.status.name
    metadata = reply.metadata
    names = [name for name, *_ in getattr(metadata, "_fields_", ())]
    facts = {n: getattr(metadata, n) for n in names if not n.startswith(("RISC", "stamp", "strs"))}
    facts["states"] = getattr(metadata, "enum_strings", None)
    data = reply.data.tolist() if hasattr(reply.data, "tolist") else list(reply.data)
    return repr((reply.data_type, reply.data_count, data, facts))


def random_put(rng):
    number = rng.choice([round(rng.uniform(-300, 300), rng.randrange(5)), 0.0625, -0.0004, 100])
    phase = rng.choice(
        [(number, DOUBLE), (number, FLOAT), (int(number), SHORT), (f"{number}", STRING)]
    )
    points = [rng.uniform(-1e3, 1e3) for _ in range(rng.choice([1, 2, 7, 30]))]
    return rng.choice(
        [
            *[("BEAM:PHASE", *phase)] * 6,
            (f"BEAM:PHASE.{rng.choice(LIMITS)}", rng.choice([-200, -50, 100, 200]), DOUBLE),
            (f"BEAM:PHASE.{rng.choice(SEVERITIES)}", rng.randrange(4), ENUM),
            (f"BEAM:PHASE.{rng.choice(['MDEL', 'ADEL'])}", rng.choice([-1, 0, 40, 150]), DOUBLE),
            ("BEAM:PHASE.PROC", 1, LONG),
            ("CTRL:KI", "twelve", STRING),
            ("CTRL:KI", 10 ** rng.uniform(0, 9), DOUBLE),
            ("BEAM:ENABLE", *rng.choice([(0, ENUM), (1, DOUBLE), ("Off", STRING), ("1", STRING)])),
            ("BEAM:MODE", *rng.choice([(0, LONG), ("triggered", STRING), ("none", STRING)])),
            (WAVEFORM, *rng.choice([(points, DOUBLE), ([int(x) for x in points], SHORT)])),
        ]
    )


def test_seeded_puts_gets_and_monitors_give_what_base_gives(both):
    rng = random.Random(13)
    for name in [*VALUES, *FIELDS]:
        ours, base = (circuit.channel(name) for circuit in both)
        assert (ours.data_type, ours.data_count) == (base.data_type, base.data_count), name
    for name in ("NONE", "BEAM:PHASE.NONE", "BEAM:PHASE.VAL$", "BEAM:PHASE.{none:{}}"):
        assert [circuit.channel(name) for circuit in both] == [None, None], name
    monitors = [[circuit.monitor(*each) for circuit in both] for each in MONITORS]
    # Base sends events from another thread. When this one has come, so have those before it.
    marks = [circuit.monitor("FAULT:DELAY") for circuit in both]
    seen = dict.fromkeys(MONITORS, 0)
    for step in range(2, 300):
        put = random_put(rng)
        assert both[0].put(*put) == both[1].put(*put), put
        for circuit, mark in zip(both, marks, strict=True):
            circuit.put("FAULT:DELAY", step)
            circuit.until(lambda mark=mark, step=step: mark[-1].data[0] == step)
        for monitor, events in zip(MONITORS, monitors, strict=True):
            ours, base = ([answer(event) for event in each[seen[monitor] :]] for each in events)
            assert ours == base, (step, put, monitor)
            seen[monitor] += len(base)
        for _ in range(8):
            if rng.random() < 0.7:
                get = rng.choice(VALUES), rng.choice(TYPES), rng.choice([0, 0, 1, 3, 50])
            else:
                get = rng.choice(FIELDS), rng.choice([STRING, DOUBLE, TIME + LONG]), 0
            # Base's own record types disagree about the control limits of an enum.
            if get[0] in ("BEAM:ENABLE", "BEAM:MODE") and get[1] > CONTROL:
                get = get[0], CONTROL + ENUM, get[2]
            # libca refuses a count beyond the channel's own.
            get = *get[:2], min(get[2], both[1].channel(get[0]).data_count)
            ours, base = (answer(circuit.get(*get)) for circuit in both)
            assert ours == base, (step, get)
    assert all(count > 3 for (name, *_), count in seen.items() if name != "SIM:STATION")


def test_the_differences_that_the_manual_lists_are_real(both):
    for name, value in [("BEAM:PHASE", 400), ("BEAM:PHASE", np.nan), ("BEAM:MODE", 1.5)]:
        assert [circuit.put(name, value) for circuit in both] == ["ECA_PUTFAIL", "ECA_NORMAL"]
    for name in ("BEAM:PHASE.HOPR", "RT:LATE_COUNT"):
        assert [circuit.put(name, 5) for circuit in both] == ["ECA_NOWTACCESS", "ECA_NORMAL"]
    assert both[0].value("BEAM:PHASE") == 1
