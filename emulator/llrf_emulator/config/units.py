"""Numbers as people type them, and conversion between units.

Pint does the algebra, on a short list of units that loads quickly. Unlike in pint's own list, an
angle is a dimension and a hertz is a turn each second. So 2π rad/s is 1 Hz, and 1/s is not Hz.
"""

import functools
import re
import unicodedata
from typing import Any

import numpy as np

from llrf_emulator.errors import InputError, shown

_DEFINITIONS = """
femto- = 1e-15 = f-
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = u-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
hecto- = 1e2 = h-
kilo- = 1e3 = k- = K-
mega- = 1e6 = M-
giga- = 1e9 = G- = g-
second = [time] = s = sec = S
minute = 60 * second = min
hour = 3600 * second = h = hr
day = 24 * hour
metre = [length] = m = meter
inch = 0.0254 * metre = in
degree = [angle] = deg
radian = 57.29577951308232 * degree = rad
hertz = 360 * degree / second = Hz = hz = HZ
rpm = hertz / 60
volt = [voltage] = V = v
watt = [power] = W = w
ampere = watt / volt = A
ohm = volt / ampere = Ohm
joule = watt * second = J
kelvin = [temperature] = K
bar = [pressure]
pascal = 1e-5 * bar = Pa
torr = 101325 / 760 * pascal = Torr
psi = 6894.757293168 * pascal
decibel = [gain] = dB = db = dBc
dBc_per_hertz = [noise_density]
bit = [bits]
sample = [samples]
count = [counts]
step = 1
percent = 1e-2
ppm = 1e-6
"""
_SPELLINGS = (
    (r"(?:S|Sa|[Ss]amples?)/s(?:ec)?$|(?i:sps)$", "Hz"),
    (r"^dB(?:c|FS)?/Hz$", "dBc_per_hertz"),
    (r"(?<=/)°C|°C(?=/)", "K"),  # only a difference of temperatures is the same in both
    (r"°", "deg"),
    (r"%", "percent"),
    (r"μ", "u"),
    (r"Ω", "ohm"),
    (r"[·⋅]", "*"),
    (r" per ", "/"),
    (r"^/", "1/"),
    (r"(?:√|\bsqrt|\brt)[ _]?(?:\((\w+)\)|(\w+))", r"\1\2^0.5"),
    (r"\*\*", "^"),
    (r"\^\(1/2\)", "^0.5"),
    (r"(?<=[A-Za-z)])(-?[1-4])\b", r"^\1"),
    (r"\b(?![KMG](?i:ohm))[A-Z][A-Za-z]{3,}", lambda word: word[0].lower()),  # Seconds, VOLT
)
# Pint evaluates what it is given, so it gets only names and small powers.
_PLAIN_UNIT = re.compile(r"(?:1/)?(?:[A-Za-z_*/() ]|(?<=[A-Za-z)])\^-?(?:[1-4]|0\.5)(?![\d.]))*")
# In the wrong case these could be milli or mega.
_AMBIGUOUS = re.compile(r"\b(?:m(?:hz|HZ|v|w)|M[Ss](?!/))\b")
_LEVELS = {"dbm": "mW", "dbw": "W"}
_LONGEST_TEXT = 60
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d{1,3}(?:[ ']\d{3})+(?!\d)(?:[.,]\d+)?|\d[\d.,]*|[.,]\d+))"
    r"(?:(?:[eE]| ?[x×·*] ?10(?:\^|\*\*))(?P<exponent>[+-]?\d{1,3}))?"
    r" *(?P<unit>.*)"
)


def split(text: str) -> tuple[float, str] | None:
    """Reads text such as `352,2 MHz`, `−10°` or `2.7×10¹⁰`. It does not import pint.

    Args:
        text: What was typed.

    Returns:
        The number and the unit, which may be empty. None if the text does not start with a number.

    Raises:
        InputError: A comma could mark either decimals or thousands.
    """
    match = _NUMBER.fullmatch(_plain(text)) if len(text) <= _LONGEST_TEXT else None
    if not match:
        return None
    digits = re.sub("[ ']", "", match["digits"])
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", match["digits"]):
        raise InputError(
            f"The comma in {shown(text)} could mark decimals or thousands. "
            f"Write {digits.replace(',', '.')} or {digits.replace(',', '')}."
        )
    groups_thousands = re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", match["digits"])
    digits = digits.replace(",", "" if groups_thousands else ".")
    try:
        return float(f"{digits}e{match['exponent'] or 0}"), match["unit"]
    except ValueError:
        return None


def is_known(unit: str) -> bool:
    """Whether `convert` knows the unit, such as `msec`, `rad/s`, `dBm` or `sqrt(kW)`."""
    return unit.strip().lower() in _LEVELS or _parsed(unit) is not None


def is_convertible(unit: str, to: str) -> bool:
    """Whether `unit` is known, and measures the same quantity as `to`."""
    try:
        convert(1.0, unit, to)
    except InputError:
        return False
    return True


def convert(values: Any, unit: str, to: str) -> Any:
    """Converts a number or an array. A power in W or dBm also converts to a wave in √W, and back.

    Args:
        values: A number or a numpy array, in `unit`.
        unit: As the user wrote it. An empty unit is a pure number.
        to: The unit that is wanted.

    Returns:
        The values in `to`.

    Raises:
        InputError: The unit is unknown or of another quantity, or a power is negative.
    """
    if unit == to:
        return values
    name = shown(unit)
    if linear := _LEVELS.get(unit.strip().lower()):
        with np.errstate(over="ignore"):
            values, unit = np.power(10.0, values / 10), linear
    source, target = _parsed(unit), _parsed(to)
    wanted = f"Use {to} or a multiple of it." if to else "Give a number with no unit."
    if source is None or target is None:
        case = " Upper and lower case differ: m is milli and M is mega."
        raise InputError(
            f"The unit {name} is unknown.{case * bool(_AMBIGUOUS.search(unit))} {wanted}"
        )
    if factor := _factor(source, target):
        return values * factor
    if _is_energy_or_power(source) and (factor := _factor(source, target**2)):
        if np.any(np.real(values) < 0):
            raise InputError(f"A value in {name} cannot be negative.")
        return np.sqrt(values * factor)
    if _is_energy_or_power(target) and (factor := _factor(source**2, target)):
        return values * values * factor
    raise InputError(f"The unit {name} is of another quantity. {wanted}")


def _plain(text: str) -> str:
    """With one kind of space, minus, micro and ohm, and with ^ ahead of a raised power."""
    raised = re.sub("[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", text).replace("º", "°")
    return re.sub("[−–]", "-", unicodedata.normalize("NFKC", raised)).strip()


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(_DEFINITIONS.splitlines())


@functools.lru_cache(maxsize=256)
def _parsed(unit: str) -> Any:
    text = _plain(unit[: _LONGEST_TEXT + 1])
    if len(text) > _LONGEST_TEXT or _AMBIGUOUS.search(text):
        return None
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    if not _PLAIN_UNIT.fullmatch(text):
        return None
    registry = _registry()
    try:
        return registry.parse_units(text)
    except Exception:  # Pint's parser raises errors of many kinds, its tokeniser's among them.
        return None


def _factor(source: Any, target: Any) -> float | None:
    if source.dimensionality != target.dimensionality:
        return None
    # Rounded, so that a factor between multiples is exactly a power of ten.
    return float(f"{_registry().convert(1.0, source, target):.15g}")


def _is_energy_or_power(unit: Any) -> bool:
    return any(unit.dimensionality == _parsed(name).dimensionality for name in ("W", "J"))
