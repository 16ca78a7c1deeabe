"""A screen as a Phoebus Display Builder file."""

from xml.etree.ElementTree import Element

from llrf_ioc.displays.layout import Display, Widget, add, tooltip, trace_style

_TYPES = {
    "label": ("label", "2.0.0"),
    "readback": ("textupdate", "2.0.0"),
    "entry": ("textentry", "3.0.0"),
    "menu": ("combo", "2.0.0"),
    "button": ("action_button", "3.0.0"),
    "heading": ("label", "2.0.0"),
    "link": ("action_button", "3.0.0"),
    "plot": ("xyplot", "2.0.0"),
}


def document(screen: Display, prefix: str) -> Element:
    root = Element("display", version="2.0.0")
    for tag, value in zip(
        ("name", "width", "height"), (_literal(screen.title), *screen.size), strict=True
    ):
        add(root, tag, value)
    for number, widget in enumerate(screen.widgets):
        kind, version = _TYPES[widget.kind]
        element = add(root, "widget", type=kind, version=version)
        for tag, value in zip(
            ("name", "x", "y", "width", "height"), (f"{kind}_{number}", *widget.place), strict=True
        ):
            add(element, tag, value)
        if widget.kind == "plot":
            _plot(element, widget, prefix)
            continue
        if widget.text:
            add(element, "text", _literal(widget.text))
        for pv in widget.pvs:
            add(element, "pv_name", f"ca://{prefix}{pv.name}")
            add(element, "tooltip", f"$(pv_name)\n{tooltip(widget)}")
        if widget.kind == "heading":
            font = {"family": "Liberation Sans", "style": "BOLD", "size": "14.0"}
            add(add(element, "font"), "font", **font)
        if widget.kind == "link":
            action = add(add(element, "actions"), "action", type="open_display")
            for tag, value in {
                "file": f"{widget.target}.bob",
                "target": "replace",
                "description": widget.text,
            }.items():
                add(action, tag, value)
        if widget.kind == "button":
            action = add(add(element, "actions"), "action", type="write_pv")
            for tag, value in {
                "pv_name": "$(pv_name)",
                "value": 1,
                "description": widget.text,
            }.items():
                add(action, tag, value)
    return root


def _plot(element: Element, widget: Widget, prefix: str) -> None:
    for axis, title in (
        (add(element, "x_axis"), "Time (s)"),
        (add(add(element, "y_axes"), "y_axis"), widget.text),
    ):
        add(axis, "title", title)
        add(axis, "autoscale", "true")
    traces, (time, *shown) = add(element, "traces"), widget.pvs
    for pv in shown:
        name, colour = trace_style(pv)
        trace = add(traces, "trace")
        for tag, value in {
            "name": name,
            "x_pv": f"ca://{prefix}{time.name}",
            "y_pv": f"ca://{prefix}{pv.name}",
            "axis": 0,
        }.items():
            add(trace, tag, value)
        red, green, blue = map(str, bytes.fromhex(colour[1:]))
        add(add(trace, "color"), "color", red=red, green=green, blue=blue)


def _literal(text: str) -> str:
    """Phoebus would take $(NAME) for a macro."""
    return text.replace("$", r"\$")
