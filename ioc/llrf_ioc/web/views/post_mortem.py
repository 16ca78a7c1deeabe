"""The history of trips, and the signals around the one that is chosen."""

from collections.abc import Hashable
from typing import Any

from nicegui import ui

from llrf_ioc.web import panels
from llrf_ioc.web.history import Trip
from llrf_ioc.web.records import Record
from llrf_ioc.web.scope import Scope
from llrf_ioc.web.widgets import (
    Screen,
    box,
    button,
    clock_time,
    columns,
    header_row,
    panel,
    press,
    text,
)


class ChosenTrip:
    """A scope's source: the latest trip, until the operator chooses an earlier one."""

    name = "post-mortem"

    def __init__(self, screen: Screen) -> None:
        self._screen, self._trips = screen, screen.room.trips
        self._chosen: Trip | None = None

    @property
    def trip(self) -> Trip | None:
        kept = self._trips.kept
        return self._chosen if self._chosen in kept else next(reversed(kept), None)

    def choose(self, trip: Trip) -> None:
        self._chosen = None if trip is self._trips.kept[-1] else trip
        self._screen.update()

    def version(self) -> Hashable:
        return self.trip and (self.trip.number, self.trip.wall_time_s)

    def averaged(self) -> Record | None:
        return self._trips.averaged(self.trip, self._screen.cavity) if self.trip else None

    async def full_rate(self) -> Record | None:
        return await self._trips.full_rate(self.trip, self._screen.cavity) if self.trip else None


def build(screen: Screen) -> None:
    source = ChosenTrip(screen)
    with columns("1fr 350px"):
        with box("stack"):
            scope = Scope(screen, source)
            scope.toolbar()
            scope.plot("Field", "Waves", "Phase")
        with box("stack"):
            _trips(screen, source)
            panels.interlocks(screen)
            panels.events(screen)


def _trips(screen: Screen, source: ChosenTrip) -> None:
    kept = screen.room.trips

    def row(trip: Trip) -> None:
        with ui.element("tr"):
            with ui.element("td"):
                press(
                    button(f"Trip {trip.number}", lambda: source.choose(trip)), trip is source.trip
                )
            text(clock_time(trip.wall_time_s), tag="td")
            text(trip.cause, "words", "td")

    def draw(_: Any) -> None:
        note.set_text("RF and beam were cut at time zero." if kept.kept else "Nothing has tripped.")
        with table.clear():
            if kept.kept:
                header_row(["Show", "Time", "First fault"])
            for trip in reversed(kept.kept):
                row(trip)

    with panel("Trips, newest first", "grow"):
        note, table = text("", "note"), box("sheet left trips", "table")
    screen.on_change(lambda: (source.version(), [trip.wall_time_s for trip in kept.kept]), draw)
