"""The process that writes a recording. The file stays readable whenever it is stopped."""

import json
import os
import re
import shutil
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import zmq

from llrf_emulator.errors import LlrfError
from llrf_emulator.recording import layout
from llrf_emulator.wire import link, messages
from llrf_emulator.wire.children import BETWEEN_SIGNS_OF_LIFE_S, hear, tell
from llrf_emulator.wire.plan import Plan

# HDF5 cannot recover from a write that fails, so the writer stops while there is still room.
_SPARE_BYTES = 2 << 20
_LAST_MESSAGE_S = 0.8


class Writer:
    def __init__(self, path: Path, plan: Plan) -> None:
        self._path, self._number = path, 0
        self.extent = {"end_sample": 0, "replayable_end": 0}
        self._check_room(0)
        # With no lock, so that the file can be read while it grows, and after a kill.
        self._file = file = h5py.File(path, "x", libver=("earliest", "v110"), locking=False)
        file.attrs.update(format=layout.FORMAT, kind="llrf-emulator recording", seed=plan.seed)
        file.attrs.update(sample_rate_hz=plan.station["sample_rate_hz"], clock=str(plan.clock))
        file.attrs.update(fingerprint=json.dumps(layout.fingerprint()), noise=layout.NOISE)
        file.attrs["effects"] = json.dumps(plan.effects)
        file["station"] = json.dumps(plan.station)
        self._progress = file.create_dataset("progress", data=np.zeros(3, np.int64))
        cavities = (plan.station["cavity.count"],)
        columns = [
            ("changes", "u1", (), "JSON lines of [sample, key, value]"),
            ("triggers", "i8", (), "sample"),
            ("gaps", "i8", (2,), "sample"),
            ("inputs/sample", "i8", (), "sample"),
            ("inputs/drive", "c16", (), "√W"),
            ("inputs/piezo", "f8", (), "V"),
            ("waveforms/sample", "i8", (), "sample"),
            *(
                (f"waveforms/{name}", layout.DTYPES[name], cavities, layout.UNITS[name])
                for name in plan.record_signals
            ),
        ]
        # They stay open, since h5py only prints an error that comes as it closes one.
        self._datasets: dict[str, Any] = {}
        for name, dtype, row, unit in columns:
            chunks = (max(4096 // int(np.prod(row)), 1), *row)
            self._datasets[name] = file.create_dataset(
                name, (0, *row), dtype, maxshape=(None, *row), chunks=chunks
            )
            self._datasets[name].attrs["unit"] = unit
        file.flush()

    def write(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._check_room(sum(array.nbytes for array in arrays.values()))
        progress = self._progress[()]
        is_whole = progress[layout.REPLAYABLE_END] == progress[layout.END_SAMPLE] and not len(
            self._datasets["gaps"]
        )
        if values["has_lost_inputs"] or values["number"] != self._number + 1:
            end = values["end_sample" if values["has_lost_inputs"] else "first_sample"]
            arrays, is_whole = (
                arrays | {"gaps": np.array([[progress[layout.END_SAMPLE], end]])},
                False,
            )
        self._number = values["number"]
        lines = "".join(f"{json.dumps(change)}\n" for change in values["changes"])
        for name, rows in (arrays | {"changes": np.frombuffer(lines.encode(), np.uint8)}).items():
            if len(rows):
                dataset = self._datasets[name]
                dataset.resize(len(dataset) + len(rows), axis=0)
                dataset[-len(rows) :] = rows
        self._file.flush()
        replayable_end = values["end_sample"] if is_whole else progress[layout.REPLAYABLE_END]
        self._progress[:] = values["end_sample"], replayable_end, values["is_last"]
        self._file.flush()
        self.extent = {"end_sample": values["end_sample"], "replayable_end": int(replayable_end)}

    def close(self) -> None:
        self._file.close()

    def _check_room(self, wanted_bytes: int) -> None:
        if shutil.disk_usage(self._path.parent).free < 2 * wanted_bytes + _SPARE_BYTES:
            raise LlrfError("The disk is full.")


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    order = hear()
    plan, path = Plan.from_dict(order["plan"]), Path(order["path"])
    try:
        writer = Writer(path, plan)
    except (OSError, LlrfError) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        tell({"error": f"Cannot record to {path}: {reason}", "is_bad_input": True})
        return
    socket = link.connected(
        zmq.SUB, plan.private_recording, {zmq.SUBSCRIBE: b"", zmq.RCVHWM: 64, zmq.RECONNECT_IVL: 10}
    )
    report = tell({})
    try:
        has_ended = _follow(socket, writer, report)
        writer.close()
    except LlrfError as error:
        writer.close()
        report({"error": str(error)})
    # As under a quota, which the free space does not show. A flush raises the second.
    except (OSError, RuntimeError) as error:
        found = re.search("error message = '(.*?)'", str(error))
        report({"error": f"A write failed: {found[1] if found else error}."})
    else:
        if has_ended and writer.extent["replayable_end"] == writer.extent["end_sample"]:
            return
    # At once, since HDF5 can crash when it closes a file that it could not write.
    os._exit(1)


def _follow(socket: Any, writer: Writer, report: Callable[[dict[str, Any]], None]) -> bool:
    """Returns true at the engine's last message, or false if the service has gone without one."""
    watched: list[Any] = [(socket, zmq.POLLIN), (0, zmq.POLLIN)]
    heard_s = reported_s = time.monotonic()
    while len(watched) > 1 or time.monotonic() < heard_s + _LAST_MESSAGE_S or socket.poll(0):
        for ready, _ in zmq.zmq_poll(watched, 100):
            if isinstance(ready, int):
                watched = watched[:1]
            else:
                values, arrays = messages.unpack(socket.recv_multipart()[1:])
                writer.write(values, arrays)
                if values["is_last"]:
                    return True
            heard_s = time.monotonic()
        if time.monotonic() > reported_s + BETWEEN_SIGNS_OF_LIFE_S:
            reported_s = time.monotonic()
            report(writer.extent)
    return False


if __name__ == "__main__":
    main()
