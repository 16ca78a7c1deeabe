"""A screen as a Qt Designer file for PyDM."""

import json
from collections.abc import Iterable
from xml.etree.ElementTree import Element

from llrf_ioc.displays.layout import Display, Widget, add, tooltip, trace_style

# The class, the class that it extends, and its module.
_CLASSES = {
    "readback": ("PyDMLabel", "QLabel", "label"),
    "entry": ("PyDMLineEdit", "QLineEdit", "line_edit"),
    "menu": ("PyDMEnumComboBox", "QComboBox", "enum_combo_box"),
    "button": ("PyDMPushButton", "QPushButton", "pushbutton"),
    "plot": ("PyDMWaveformPlot", "QGraphicsView", "waveformplot"),
    "link": ("PyDMRelatedDisplayButton", "QPushButton", "related_display_button"),
}


def document(screen: Display, prefix: str) -> Element:
    root = Element("ui", version="4.0")
    add(root, "class", "Form")
    form = add(root, "widget", name="Form", **{"class": "QWidget"})
    _place(form, (0, 0, *screen.size))
    smallest = add(add(form, "property", name="minimumSize"), "size")
    for tag, value in zip(("width", "height"), screen.size, strict=True):
        add(smallest, tag, value)
    # The places are in pixels, so the text must be too.
    _set(form, "styleSheet", "string", "QWidget { font-size: 12px; }")
    _set(form, "windowTitle", "string", screen.title)
    for number, widget in enumerate(screen.widgets):
        name = _CLASSES[widget.kind][0] if widget.kind in _CLASSES else "QLabel"
        element = add(form, "widget", name=f"{widget.kind}_{number}", **{"class": name})
        _place(element, widget.place)
        _fill(element, widget, prefix)
    custom = add(root, "customwidgets")
    for name, parent, module in _CLASSES.values():
        declared = add(custom, "customwidget")
        for tag, text in {
            "class": name,
            "extends": parent,
            "header": f"pydm.widgets.{module}",
        }.items():
            add(declared, tag, text)
    return root


def _plot(element: Element, widget: Widget, channels: list[str]) -> None:
    for name, shade in (("backgroundColor", 255), ("axisColor", 40)):
        colour = add(add(element, "property", name=name, stdset="0"), "color")
        for part in ("red", "green", "blue"):
            add(colour, part, shade)
    _set(element, "showLegend", "bool", "true")
    axis = {"name": "y", "orientation": "left", "label": widget.text, "autoRange": True}
    _set_list(element, "yAxes", [json.dumps(axis | {"minRange": 0, "maxRange": 1})])
    _set_list(element, "xLabels", ["Time (s)"])
    shared = {"x_channel": channels[0], "yAxisName": "y", "lineWidth": 2}
    curves = [
        shared | {"name": name, "color": colour, "y_channel": channel}
        for (name, colour), channel in zip(
            map(trace_style, widget.pvs[1:]), channels[1:], strict=True
        )
    ]
    _set_list(element, "curves", map(json.dumps, curves))


def _fill(element: Element, widget: Widget, prefix: str) -> None:
    channels = [f"ca://{prefix}{pv.name}" for pv in widget.pvs]
    if widget.kind == "plot":
        _plot(element, widget, channels)
        return
    if widget.text:
        _set(element, "text", "string", widget.text)
    if widget.kind == "link":
        _set_list(element, "filenames", [f"{widget.target}.ui"])
        _set(element, "showIcon", "bool", "false")
        _set(element, "openInNewWindow", "bool", "false")
        return
    if widget.kind == "heading":
        _set(element, "styleSheet", "string", "font-weight: bold; font-size: 14px;")
    if not channels:
        _set(element, "textFormat", "enum", "Qt::PlainText")
        return
    _set(element, "channel", "string", channels[0])
    _set(element, "toolTip", "string", f"{prefix}{widget.pvs[0].name}\n{tooltip(widget)}")
    if widget.kind == "readback":
        _set(element, "showUnits", "bool", "true")
    if widget.kind == "button":
        _set(element, "pressValue", "string", "1")


def _set(element: Element, name: str, kind: str, value: str) -> None:
    is_qts_own = name in ("styleSheet", "text", "textFormat", "toolTip", "windowTitle")
    add(add(element, "property", name=name, **({} if is_qts_own else {"stdset": "0"})), kind, value)


def _set_list(element: Element, name: str, values: Iterable[str]) -> None:
    listed = add(add(element, "property", name=name, stdset="0"), "stringlist")
    for value in values:
        add(listed, "string", value)


def _place(element: Element, place: tuple[int, ...]) -> None:
    rectangle = add(add(element, "property", name="geometry"), "rect")
    for tag, value in zip(("x", "y", "width", "height"), place, strict=True):
        add(rectangle, tag, value)
