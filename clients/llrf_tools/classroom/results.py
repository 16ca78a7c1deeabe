"""A class's results as a table and a report, each replaced whole whenever something has changed."""

from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from llrf_emulator.errors import InputError
from llrf_ioc import debrief
from llrf_tools.classroom.trainee import Trainee
from llrf_tools.spreadsheet import write_table

_COUNTS = ("goals_met", "own_trips", "wrong_answers", "hints", "unsafe", "seed")
_HEADINGS = {
    "trainee": "Trainee",
    "attempt": "Attempt",
    "result": "Result",
    "score": "Score",
    "goals_met": "Goals met",
    "time_s": "Time (s)",
    "own_trips": "Own trips",
    "wrong_answers": "Wrong answers",
    "hints": "Hints",
    "unsafe": "Unsafe actions",
    "rewinds": "Times gone back",
    "seed": "Seed",
}
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; max-width: 1150px; margin: 20px auto; padding: 0 14px; }
.all { border-collapse: collapse; }
.all :is(th, td) { text-align: left; padding: 3px 12px 3px 0; border-bottom: 1px solid #c8cacd; }
h2 { margin: 36px 0 6px; border-bottom: 2px solid; }
"""  # noqa: E501


class Results:
    def __init__(self, folder: Path, title: str) -> None:
        self.table, self.report, self._title = folder / "results.csv", folder / "report.html", title
        self._written: list[dict[str, Any]] = []
        if self.table.exists() or self.report.exists():
            raise InputError(f"{folder} has results already. Name another folder with --output.")

    def save(self, trainees: Sequence[Trainee]) -> None:
        """Raises OSError if the files cannot be written, and tries again at the next call."""
        rows = [row for trainee in trainees for row in self._rows(trainee)]
        if rows == self._written:
            return
        self.table.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self.table.with_name(".unfinished")
        write_table(unfinished, rows)
        unfinished.replace(self.table)
        unfinished.write_text(self._html(trainees, rows), "utf-8")
        unfinished.replace(self.report)
        self._written = rows

    def _rows(self, trainee: Trainee) -> Iterator[dict[str, Any]]:
        blank = {"format": 1, "drill": self._title} | dict.fromkeys(_HEADINGS, "")
        blank["trainee"] = trainee.name
        for attempt, result in enumerate(trainee.results, start=1):
            ended = result["debrief"]
            yield (
                blank
                | {name: ended[name] for name in (*_COUNTS, "score")}
                | {
                    "attempt": attempt,
                    "result": "passed" if ended["has_passed"] else "failed",
                    "time_s": round(ended["time_s"], 1),
                    "rewinds": result["rewinds"],
                }
            )
        readings = trainee.status.readings
        is_at_work = readings["drill.state"] == "running" and not readings["is_replay"]
        if is_at_work or not trainee.results:
            yield blank | {
                "attempt": len(trainee.results) + 1,
                "result": "not started" if readings["drill.state"] == "waiting" else "unfinished",
                "goals_met": readings["drill.goals_met"],
            }

    def _html(self, trainees: Sequence[Trainee], rows: list[dict[str, Any]]) -> str:
        head = "".join(f"<th>{heading}</th>" for heading in _HEADINGS.values())
        lines = ("".join(f"<td>{escape(str(row[key]))}</td>" for key in _HEADINGS) for row in rows)
        debriefs = (
            f"<h2>{escape(trainee.name)}, attempt {attempt}</h2>{debrief.debrief_html(result)}"
            for trainee in trainees
            for attempt, result in enumerate(trainee.results, start=1)
        )
        title = escape(self._title)
        return (
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
            f"<style>{_STYLE}{debrief.STYLE}</style><h1>{title}</h1>"
            f'<table class="all"><tr>{"</tr><tr>".join([head, *lines])}</tr></table>'
            f"{''.join(debriefs)}</html>\n"
        )
