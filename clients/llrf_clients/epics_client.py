"""A pyepics client that raises where pyepics would return None or let a refused put pass."""

import os
from collections.abc import Callable
from typing import Any, Self

from llrf_emulator.errors import InputError, LlrfError
from llrf_ioc.pvs import DEFAULT_PREFIX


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
            value: The new value, in the PV's unit.

        Raises:
            InputError: The value was refused. The message gives the reason.
            LlrfError: The PV does not connect or answer.
        """
        pv, refusals = self._pv(name), self.get("ERROR_COUNT")
        if not pv.write_access:
            raise InputError(f"{pv.pvname} is read-only.")
        try:
            outcome = pv.put(value, wait=True, timeout=self._timeout_s)
        except (ValueError, TypeError, self._epics.ca.ChannelAccessException) as error:
            raise InputError(f"{pv.pvname} cannot take {value!r}: {error}") from None
        except self._failures as error:
            raise LlrfError(f"The put to {pv.pvname} failed: {error}") from None
        if self.get("ERROR_COUNT") != refusals and self._is_refused(name, value):
            raise InputError(f"{pv.pvname}: {self.get('LAST_ERROR.VAL$', as_string=True)}")
        if outcome != 1:
            raise LlrfError(f"The put to {pv.pvname} did not complete in {self._timeout_s:g} s.")

    def monitor(self, name: str, callback: Callable[[Any], None]) -> None:
        """Follow a PV until this client is closed.

        Args:
            name: The PV's name, without the prefix.
            callback: Called with each new value, on a thread of pyepics.

        Raises:
            LlrfError: The PV does not connect.
        """
        pv = self._epics.PV(self._pv(name).pvname, auto_monitor=False)
        # pyepics prints each update to a string, which takes milliseconds for a waveform.
        pv._set_charval = lambda *_, **__: ""
        pv.add_callback(lambda value, **_: callback(value), with_ctrlvars=False)
        pv.auto_monitor = True
        self._monitors.append(pv)

    def close(self) -> None:
        """Stop all monitors."""
        for pv in self._monitors:
            pv.clear_callbacks()
            pv.clear_auto_monitor()
        self._monitors.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _is_refused(self, name: str, value: Any) -> bool:
        """The refusal may have been somebody else's."""
        return bool(self.get(name, as_string=isinstance(value, str)) != value)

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
