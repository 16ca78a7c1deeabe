"""What the drill's and the instructor's panels share."""

from collections.abc import Awaitable, Callable
from typing import Any

from nicegui import ui

from llrf_emulator.config.declaration import find
from llrf_emulator.errors import LlrfError
from llrf_ioc.web.widgets import Screen, text

Ask = Callable[..., Awaitable[None]]


def asker(screen: Screen, why: Any) -> Ask:
    """A function that sends a command, and puts the reason for a refusal in the label `why`."""

    async def ask(command: str, **arguments: Any) -> None:
        try:
            await screen.mirror.ask(command, **arguments)
            await screen.mirror.refresh()
            why.set_text("")
        except LlrfError as error:
            why.set_text(str(error))
        screen.update()

    return ask


def entry(name: str, action: str, on_enter: Callable[[str], Any], hint: str = "") -> None:
    """A line of text with a button. Enter or the button sends it, and empties it."""
    field = ui.element("input")
    field.props.update({"aria-label": name, "placeholder": hint or name, "autocomplete": "off"})
    send = "(field => { emit(field.value); field.value = ''; })"
    on_key = f"event => event.key == 'Enter' && {send}(event.target)"
    field.on("keydown", lambda event: on_enter(str(event.args)), js_handler=on_key)
    on_click = f"event => {send}(event.target.previousElementSibling)"
    made = text(action, "go", "button")
    made.on("click", lambda event: on_enter(str(event.args)), js_handler=on_click)


def session_banner(screen: Screen) -> None:
    """Says in the header why time stands still, or that it is not the present."""

    def words() -> str:
        readings = screen.status.readings
        if readings["is_replay"]:
            return "Replay, paused" if readings["is_frozen"] else "Replay"
        if readings["is_frozen"]:
            return "Frozen by the instructor"
        return "The drill waits for Start" if readings["drill.state"] == "waiting" else ""

    screen.on_change(words, text("", "notice session").props("data-notice=session").set_text)


def fault_label(key: str, cavities: int) -> str:
    setting, cavity = find(key)
    name = setting.key.removeprefix("fault.").replace("_", " ").capitalize()
    return f"{name}, cavity {cavity + 1}" if cavity is not None and cavities > 1 else name


def minutes(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))
