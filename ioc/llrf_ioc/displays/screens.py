"""Which screens there are, what each shows, and how they link to one another.

No operator's screen shows a fault or a true value, or links to a screen that does.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from llrf_emulator.config.setting import Setting
from llrf_ioc import labels
from llrf_ioc.displays import layout
from llrf_ioc.displays.layout import MARGIN, ROW, TOP, Display, Line, Widget
from llrf_ioc.pvs import DECLARED, Pv, PvTable, plain

# The sections of the settings that a control room has. The others describe the plant itself.
_OPERATORS = ("rf", "controller", "drive", "beam", "timing", "tuner", "piezo", "loop")
_STATES = ("RF:STATE", "BEAM:STATE", "ILK:FIRST", "BEAM:PERMIT_HOLDER", "ILK:BYPASSED")
_CAVITIES_IN_A_TABLE = layout.ROWS - 1
_CELL = 100


def screens(station_name: str, table: PvTable) -> Iterator[Display]:
    maker = _Screens(station_name, table)
    yield from maker.for_the_station()
    for number in range(1, table.cavities + 1):
        yield from maker.for_a_cavity(number)


def is_instructors(pv: Pv) -> bool:
    section = pv.source.key.partition(".")[0]
    if not isinstance(pv.source, Setting):
        return section == "true"
    is_hidden_flaw = section == "beam" and pv.source.imperfection
    return is_hidden_flaw or section not in (*_OPERATORS, "interlocks", "drill")


class _Screens:
    def __init__(self, station_name: str, table: PvTable) -> None:
        # Control characters have no place in XML.
        self._name, self._table = "".join(filter(str.isprintable, station_name)), table
        self._scalars = [pv for pv in DECLARED.values() if pv.kind != "waveform"]

    def for_the_station(self) -> Iterator[Display]:
        shared = [pv for pv in self._scalars if not pv.source.per_cavity]
        operators = [pv for pv in shared if not is_instructors(pv)]
        guards = [pv for pv in operators if pv.name.startswith("ILK:")]
        others = [pv for pv in operators if pv not in guards and pv.name not in _STATES]
        main = ["Controls", *self._lines((*labels.MAIN_CONTROLS, "ILK:RESET"))]
        main += ["Readings", *self._lines(labels.MAIN_READINGS)]
        yield from self._flowing("main", "Station", main, self._plots(1))
        lines = self._grouped(pv for pv in others if pv.is_writable)
        lines += self._grouped(pv for pv in others if not pv.is_writable)
        yield from self._flowing("station", "Settings", lines, {})
        yield from self._flowing("interlocks", "Interlocks", self._grouped(guards), {})
        if self._table.cavities > 1:
            yield from self._tables()
        lines = self._grouped(filter(is_instructors, shared))
        links = {"Station": "main", "Cavity 1": "instructor_cavity1"}
        yield from self._flowing("instructor", "Instructor", lines, {}, links)

    def for_a_cavity(self, n: int) -> Iterator[Display]:
        own = [pv for pv in self._scalars if pv.source.per_cavity]
        operators = [pv for pv in own if not is_instructors(pv)]
        # I and Q only repeat the amplitude and the phase.
        lines = self._grouped([pv for pv in operators if not pv.name.endswith((":I", ":Q"))], n)
        links = self._links(n) | self._neighbours("cavity", n)
        yield from self._flowing(f"cavity{n}", f"Cavity {n}", lines, self._plots(n), links)

        latches = [pv.name for pv in self._scalars if pv.key.startswith("latched.")]
        lines = ["Last trip", *self._lines(("PM:COUNT", "ILK:SAMPLE", *latches, "ILK:RESET"))]
        links = self._links(n) | self._neighbours("post_mortem", n)
        title = f"Post-mortem of cavity {n}"
        yield from self._flowing(f"post_mortem{n}", title, lines, self._plots(n, "PM:"), links)

        lines = self._grouped(filter(is_instructors, own), n)
        plots = {"Detuning (Hz)": self._pvs(("TIME_WF", "MEAS:DETUNING_WF", "TRUE:DETUNING_WF"), n)}
        links = {"Instructor": "instructor"} | self._neighbours("instructor_cavity", n)
        yield from self._flowing(
            f"instructor_cavity{n}", f"Instructor, cavity {n}", lines, plots, links
        )

    def _pvs(self, names: Iterable[str], number: int = 1) -> tuple[Pv, ...]:
        whole = (f"CAV{number}:{name}" if (name, True) in DECLARED else name for name in names)
        return tuple(filter(None, map(self._table.find, whole)))

    def _lines(self, names: Iterable[str], number: int = 1) -> list[Line]:
        return [
            (pv, *self._pvs([labels.STATES.get(pv.name, pv.name)]))  # type: ignore[misc]
            for pv in self._pvs(names, number)
        ]

    def _grouped(self, pvs: Iterable[Pv], number: int = 1) -> list[Line]:
        groups: dict[str, list[str]] = {}
        for pv in sorted(pvs, key=lambda pv: (pv.is_writable, not pv.key.startswith("fault."))):
            section = pv.source.key.partition(".")[0]
            title = labels.section(section) if pv.is_writable else "Readings"
            groups.setdefault(title, []).append(pv.name)
        return [
            line for title, names in groups.items() for line in (title, *self._lines(names, number))
        ]

    def _plots(self, number: int, group: str = "") -> dict[str, tuple[Pv, ...]]:
        traces = {
            "Voltage (MV)": ["VOLTAGE_WF"],
            "Power (kW)": ["FWD:POWER_WF", "REV:POWER_WF"],
            "Phase (deg)": ["PROBE:PHASE_WF", "FWD:PHASE_WF", "REV:PHASE_WF"],
        } | ({} if group else {"Detuning (Hz)": ["MEAS:DETUNING_WF"]})
        return {
            text: self._pvs((group + name for name in ("TIME_WF", *names)), number)
            for text, names in traces.items()
        }

    def _links(self, number: int) -> dict[str, str]:
        links = {"Station": "main", "Settings": "station", "Interlocks": "interlocks"}
        links |= {"Cavities": "cavities"} if self._table.cavities > 1 else {}
        return links | {
            f"Cavity {number}": f"cavity{number}",
            "Post-mortem": f"post_mortem{number}",
        }

    def _neighbours(self, stem: str, number: int) -> dict[str, str]:
        steps = {"Previous": number - 1, "Next": number + 1}
        return {text: f"{stem}{n}" for text, n in steps.items() if 1 <= n <= self._table.cavities}

    def _flowing(
        self,
        name: str,
        title: str,
        lines: Sequence[Line],
        plots: layout.Plots,
        links: Mapping[str, str] | None = None,
    ) -> Iterator[Display]:
        return self._paged(name, title, list(layout.pages(lines, plots)), links or self._links(1))

    def _paged(
        self, name: str, title: str, pages: list[list[Widget]], links: Mapping[str, str]
    ) -> Iterator[Display]:
        names = [name, *(f"{name}_page{n}" for n in range(2, len(pages) + 1))]
        title = f"Emulator {self._name}: {title}"
        for index, widgets in enumerate(pages):
            more = {"More": names[(index + 1) % len(names)]} if len(names) > 1 else {}
            header = layout.header(title, self._pvs(_STATES), {**links, **more})
            yield Display(names[index], title, [*header, *widgets])

    def _tables(self) -> Iterator[Display]:
        numbers = range(1, self._table.cavities + 1)
        plots = {
            "Vector sum (sqrt(J))": self._pvs(("TIME_WF", "VSUM:AMP_WF")),
            "Phase (deg)": self._pvs(("TIME_WF", "VSUM:PHASE_WF")),
        }
        plots_x = 2 * MARGIN + (len(labels.CAVITY_COLUMNS) + 1) * _CELL
        pages = [
            [
                *self._table_rows(numbers[n : n + _CAVITIES_IN_A_TABLE]),
                *layout.plot_grid(plots, plots_x),
            ]
            for n in range(0, len(numbers), _CAVITIES_IN_A_TABLE)
        ]
        return self._paged("cavities", "Cavities", pages, self._links(1))

    def _table_rows(self, numbers: range) -> Iterator[Widget]:
        def place(column: int, row: int) -> tuple[int, int, int, int]:
            return MARGIN + column * _CELL, TOP + row * ROW, _CELL - 6, ROW - 2

        for column, pv in enumerate(self._pvs(labels.CAVITY_COLUMNS), start=1):
            yield Widget("label", place(column, 0), plain(labels.label(pv)))
        for row, number in enumerate(numbers, start=1):
            yield Widget("link", place(0, row), f"Cavity {number}", target=f"cavity{number}")
            for column, pv in enumerate(self._pvs(labels.CAVITY_COLUMNS, number), start=1):
                yield Widget("readback", place(column, row), "", (pv,))
