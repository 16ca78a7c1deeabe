"""The page's views, one in each file, in the order of their links."""

from llrf_ioc.web.frame import View, add_views
from llrf_ioc.web.room import Room
from llrf_ioc.web.views import (
    alarms,
    cavities,
    drill,
    instructor,
    linac,
    post_mortem,
    procedures,
    settings,
    station,
    trends,
    waveforms,
)


def add_pages(room: Room) -> None:
    views = [
        View("/", "Station", station.build),
        View("/waveforms", "Waveforms", waveforms.build),
        View("/trends", "Trends", trends.build),
        View("/alarms", "Alarms", alarms.build),
        View("/post-mortem", "Post-mortem", post_mortem.build),
        View("/cavities", "Cavities", cavities.build, room.table.cavities > 1),
        View("/linac", "Linac", linac.build, linac.is_member()),
        View("/procedures", "Procedures", procedures.build),
        View("/settings", "Settings", settings.build),
        View("/drill", "Drill", drill.build, bool(room.plan.drill)),
        View("/instructor", "Instructor", instructor.build),
    ]
    add_views(room, views)
