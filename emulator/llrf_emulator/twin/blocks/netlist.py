"""A circuit's nets as a whole, and their values at reset."""

from collections.abc import Iterable
from graphlib import TopologicalSorter

from llrf_emulator.twin.blocks.circuit import Net


class Netlist:
    """The nets on which some outputs depend."""

    def __init__(self, outputs: Iterable[Net]) -> None:
        needs: dict[Net, list[Net]] = {}
        waiting = list(outputs)
        while waiting:
            if (net := waiting.pop()) not in needs:
                needs[net] = [] if net.is_register else list(net.inputs)
                waiting += net.inputs
        self.nets = list(TopologicalSorter(needs).static_order())
        self.last_addresses: dict[Net, int] = {}  # of each table, in the clock before reset

    @property
    def multipliers(self) -> int:
        return sum(net.is_multiplier for net in self.nets)

    def run_up(self, first_clock: int, reset_clock: int) -> None:
        """Leave in each register what it holds in `reset_clock`, when the circuit runs from rest.

        Reset loads those values, so the pipeline is already full of the first samples.
        """
        registers = [net for net in self.nets if net.is_register]
        wires = [net for net in self.nets if net.function and not net.is_register]
        states = [(net, net.start) for net in registers if net.start]
        for clock in range(first_clock, reset_clock + 1):
            for net, start in states:
                if (value := start(clock)) is not None:
                    net.value = _wrapped(net, value)
            if clock == reset_clock:
                break
            for net in wires:
                net.value = _evaluated(net)
            self.last_addresses = {net: net.inputs[0].value for net in registers if net.rows}
            for net, value in [(net, _evaluated(net)) for net in registers]:
                net.value = value


def _evaluated(net: Net) -> int:
    assert net.function
    if net.rows:
        # Before a pipeline has filled, its index may be anything.
        return net.rows[min(net.inputs[0].value, len(net.rows) - 1)]
    return _wrapped(net, int(net.function(*[each.value for each in net.inputs])))


def _wrapped(net: Net, value: int) -> int:
    if net.low <= value <= net.high:
        return value
    half = (1 << net.width - 1) * (net.low < 0)
    return (value + half) % (1 << net.width) - half
