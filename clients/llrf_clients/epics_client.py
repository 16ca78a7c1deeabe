"""A pyepics client that raises where pyepics would return None or let a refused put pass."""

import ctypes
import functools
import itertools
import os
import queue
from collections.abc import Callable
from typing import Any, Self

from llrf_emulator.errors import InputError, LlrfError, shown
from llrf_ioc.pvs import DEFAULT_PREFIX, STALE_AFTER_S

_STRING_BYTES = 40
# For each put that libca has not answered yet, by its number.
_statuses: dict[int, queue.SimpleQueue[int]] = {}
_put_numbers = itertools.count(1)


class EpicsClient:
    """A Channel Access client that raises an error where pyepics would stay silent.

    If no `EPICS_CA_*` address variable is set, it searches on this machine only.

    Args:
        prefix: The prefix of every PV name.
        timeout_s: How long to wait for a connection or an answer, in s.
    """

    def __init__(self, prefix: str = DEFAULT_PREFIX, timeout_s: float = 5.0) -> None:
        lists = ("EPICS_CA_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST", "EPICS_CA_NAME_SERVERS")
        if not any(name in os.environ for name in lists):
            os.environ.update(EPICS_CA_ADDR_LIST="127.0.0.1", EPICS_CA_AUTO_ADDR_LIST="NO")
        import epics

        self.prefix, self._timeout_s, self._epics = prefix, timeout_s, epics
        # They have no base in common.
        self._failures: tuple[type[Exception], ...] = (
            epics.ca.ChannelAccessException,
            epics.ca.ChannelAccessGetFailure,
            epics.ca.CASeverityException,
        )
        self._pvs: dict[str, Any] = {}
        self._monitors: list[Any] = []

    def get(self, name: str, as_string: bool = False) -> Any:
        """Read a PV from the IOC, and never from a monitor's copy.

        Args:
            name: The PV's name, without the prefix.
            as_string: Whether to return text, such as an enum's label.

        Returns:
            The value.

        Raises:
            LlrfError: The PV does not connect or answer.
        """
        pv, timeout_s = self._pv(name), self._timeout_s
        try:
            # A monitor's copy can be older than a put that has just completed.
            value = pv.get(as_string=as_string, use_monitor=False, timeout=timeout_s)
        except self._failures as error:
            raise LlrfError(f"{pv.pvname} could not be read: {error}") from None
        if value is None:
            raise LlrfError(f"No value of {self.prefix}{name} came in {self._timeout_s:g} s.")
        return value

    def put(self, name: str, value: Any) -> None:
        """Write a PV, and wait until the engine has applied the value.

        Args:
            name: The PV's name, without the prefix.
            value: A number in the PV's unit, a text, or the points of a waveform.

        Raises:
            InputError: The value was refused. The message gives the reason.
            LlrfError: The PV does not connect, or the engine does not answer. The value will
                not be applied later.
        """
        is_long = isinstance(value, str) and len(value.encode()) >= _STRING_BYTES
        pv = self._pv(f"{name}.VAL$" if is_long and "." not in name else name)
        refusals = self.get("ERROR_COUNT")
        if not pv.write_access:
            raise InputError(f"{pv.pvname} is read-only, or this host may not write to the IOC.")
        try:
            status = self._put(pv, value)
        except queue.Empty:
            raise LlrfError(f"The put to {pv.pvname} did not complete in time.") from None
        if status == self._epics.dbr.ECA_NORMAL:
            return
        if self.get("ERROR_COUNT") != refusals:
            raise InputError(f"{pv.pvname}: {self.get('LAST_ERROR.VAL$', as_string=True)}")
        raise LlrfError(f"The put to {pv.pvname} failed, since the engine does not answer.")

    def monitor(self, name: str, callback: Callable[[Any], None]) -> None:
        """Follow a PV until this client is closed.

        Args:
            name: The PV's name, without the prefix.
            callback: Called with each new value, on a thread of pyepics.

        Raises:
            LlrfError: The PV does not connect.
        """
        # Not a PV's callback, for which pyepics prints each waveform to a string.
        self._monitors.append(
            self._epics.ca.create_subscription(
                self._pv(name).chid, callback=lambda value, **_: callback(value)
            )
        )

    def close(self) -> None:
        """Stop all monitors."""
        for *_, subscription in self._monitors:
            self._epics.ca.clear_subscription(subscription)
        self._monitors.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _put(self, pv: Any, value: Any) -> int:
        """The status that libca gives the put, which pyepics's own put throws away."""
        ca, dbr = self._epics.ca, self._epics.dbr
        data: Any
        if isinstance(value, str):
            text = value.encode() + b"\0"
            kind, count = (dbr.CHAR, len(text)) if len(text) > _STRING_BYTES else (dbr.STRING, 1)
            data = ctypes.create_string_buffer(text, max(len(text), _STRING_BYTES))
        else:
            try:
                points = list(value) if hasattr(value, "__len__") else [value]
                kind, count, data = (
                    dbr.DOUBLE,
                    len(points),
                    (ctypes.c_double * len(points))(*points),
                )
            except (TypeError, OverflowError):
                raise InputError(f"{pv.pvname} cannot take {shown(value)}.") from None
        number, statuses = next(_put_numbers), queue.SimpleQueue[int]()
        _statuses[number] = statuses
        try:
            ca.use_initial_context()
            sent = ca.libca.ca_array_put_callback(
                kind, count, pv.chid, data, _put_callback(), ctypes.c_void_p(number)
            )
            if sent != dbr.ECA_NORMAL:
                error = InputError if pv.connected else LlrfError
                raise error(f"{pv.pvname} cannot take {shown(value)}: {ca.message(sent)}.")
            ca.flush_io()
            # Until the IOC finds its engine silent, the put may still be applied.
            return statuses.get(timeout=max(self._timeout_s, 1.5 * STALE_AFTER_S))
        finally:
            del _statuses[number]

    def _pv(self, name: str) -> Any:
        if name not in self._pvs:
            self._pvs[name] = self._epics.PV(self.prefix + name, auto_monitor=False)
        if not self._pvs[name].wait_for_connection(self._timeout_s):
            addresses = os.environ.get("EPICS_CA_ADDR_LIST", "")
            raise LlrfError(
                f"{self.prefix}{name} does not connect. Check the name, and "
                f"EPICS_CA_ADDR_LIST={addresses}."
            )
        return self._pvs[name]


@functools.cache
def _put_callback() -> Any:
    """One for good, since libca may call it after a put has timed out."""
    from epics import dbr

    class Arguments(ctypes.Structure):
        _fields_ = [("number", ctypes.c_void_p), *dbr.event_handler_args._fields_[1:]]

    def note(arguments: Any) -> None:
        if statuses := _statuses.get(arguments.number):
            statuses.put(arguments.status)

    return dbr.make_callback(note, Arguments)
