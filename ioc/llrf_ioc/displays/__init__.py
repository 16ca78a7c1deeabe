"""Phoebus and PyDM screens, laid out once from the declaration."""

from pathlib import Path
from xml.etree import ElementTree

from llrf_emulator.errors import InputError
from llrf_ioc.displays import phoebus, pydm, screens
from llrf_ioc.pvs import PvTable


def write_displays(folder: Path, station_name: str, table: PvTable, replaces: bool) -> list[Path]:
    documents = {
        folder / f"{screen.name}{suffix}": make(screen, table.prefix)
        for screen in screens.screens(station_name, table)
        for suffix, make in ((".bob", phoebus.document), (".ui", pydm.document))
    }
    if not replaces and (existing := [path for path in documents if path.exists()]):
        raise InputError(
            f"{existing[0]} exists. Name another folder, or add --force to replace it."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for path, root in documents.items():
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(path, "UTF-8", xml_declaration=True)
    return list(documents)
