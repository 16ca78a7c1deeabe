"""Splits a column's label into a name and a unit, and knows the words that names are made of."""

import functools
import re

TIME = {"time", "times", "t", "timestamp", "timestamps", "datetime", "epoch", "elapsed", "tt"}
TIME |= {"zeit", "temps", "tempo", "tiempo"}
INDEX = {"index", "idx", "sample", "samples", "sequence", "counter", "n", "no", "nr", "row"}
IN_PHASE = {"i", "re", "real", "inphase"}
QUADRATURE = {"q", "im", "imag", "imaginary", "quadrature"}
AMPLITUDE = {"amplitude", "amp", "ampl", "magnitude", "mag", "abs"}
PHASE = {"phase", "pha", "phs", "ph", "phi", "angle", "arg"}
DETUNING = {"detuning", "detune", "det", "df", "dw", "dfreq", "deltaf", "δf", "δω", "microphonics"}
DRIVE = {"drive", "input", "in", "pin"}
OUTPUT = {"output", "out", "pout", "forward", "fwd", "pfwd"}
KNOWN = TIME | IN_PHASE | QUADRATURE | AMPLITUDE | PHASE | DETUNING | DRIVE | OUTPUT

# Units that are recognised without brackets. One that cannot be converted is here to be refused.
_LONG_UNIT = (
    r"(?:√|sqrt[ _]?|rt)\(?[km]?[wj]\)?|[mk]?(?:rad|deg)(?:/|_per_|_| per )s(?:ec)?|radps"
    r"|[kmg]?hz(?:\^?2|²)?(?:/|_per_)(?:√|sqrt_?|rt)?hz"
    r"|[mnpuµμ]s|(?:[mnuµμ]|milli|micro|nano)?sec(?:ond)?s?|minutes?|hours?|hrs?|days?"
    r"|[kmg]?hz|(?:kilo|mega|milli)?(?:hertz|watts?|volts?)|[kmuµμ][wv]|db[mwc]?|dbfs"
    r"|[mu]?rad(?:ians?)?|deg(?:rees?)?|°|%|percent|pct|ppm|rpm|mbar|counts|cnts|ticks|lsb"
)
# These are units only at the end of a name.
_SHORT_UNIT = r"[svwh]|min|ma"
_EDGE = r"(?<![^\W_])(?:{})(?![^\W_])|[°%]"
UNIT_WORD = re.compile(_EDGE.format(_LONG_UNIT), re.I)
_LAST_UNIT_WORD = re.compile(rf"(?<![^\W_])(?:{_LONG_UNIT}|{_SHORT_UNIT})$", re.I)
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|<([^<>]*)>")
_NO_UNIT = re.compile(r"(?:ch|c|cav|cavity|channel)? ?\d*|-+|utc|local|iso.*|unix|none", re.I)
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\d)(?=[VW]$)")
_SPELLINGS = (
    (r"(?i)^(?:sqrt[ _]?|rt|√)\(?(\w+)\)?$", r"√\1"),
    (r"(?i)(?:_per_| per |_)(?=s(?:ec)?$|hz$)", "/"),
    (r"(?i)^radps$", "rad/s"),
    (r"(?i)^pct$", "%"),
    (r"(?i)^khz$", "kHz"),
    (r"(?i)^hz$", "Hz"),
    (r"(?i)^(√?)kw$", r"\1kW"),
    (r"^(√?)([wvj])$", lambda match: match[1] + match[2].upper()),
    (r"^ma$", "mA"),
    (r"^(?:MS|Ms|Us|Ns|US|NS|Min|MIN|Sec|SEC|Deg|DEG|Rad|RAD)$", lambda match: match[0].lower()),
)


@functools.lru_cache(maxsize=4096)
def split(label: str) -> tuple[str, str]:
    """The name and the unit of `Time (ms)`, `time/ms`, `C1 in V`, `drive_sqrt_w` and the like."""
    label = label.strip()
    stated = [(match, _inside(match)) for match in _BRACKETS.finditer(label)]
    stated = [(match, unit) for match, unit in stated if not _is_part_of_name(unit)]
    if stated:
        match, unit = next((each for each in stated if is_unit(each[1])), stated[-1])
        return _without(label, match), spelled(unit)
    spaced = _CAMEL.sub(" ", label)
    for text in (label, spaced):
        if word := _LAST_UNIT_WORD.search(text) or UNIT_WORD.search(text):
            name = _without(text, word)
            # R&S writes "C1 in V", whereas the "in" of "P_in_W" belongs to the name.
            return re.sub(r"(?<!^[Pp])(?<![Pp]ower)(?:^| )in$", "", name), spelled(word[0])
    if phrase := re.fullmatch(r"(.*\w{2}) in (\S+)", label):
        return phrase[1], phrase[2]
    return label, ""


def words(name: str) -> set[str]:
    """The words of a name in lower case. A number that follows letters stays with them."""
    plain = re.sub(r"(?i)in.phase", "inphase", _CAMEL.sub(" ", name)).lower()
    return set(re.findall(r"[^\W\d_]+\d*|\d+", plain))


def is_unit(text: str) -> bool:
    """Whether a cell is a common unit and nothing else."""
    return bool(_LAST_UNIT_WORD.fullmatch(bare(text)))


def bare(cell: str) -> str:
    """A cell of a row of units, without its brackets. A dash is no unit."""
    match = _BRACKETS.fullmatch(cell.strip())
    unit = _inside(match) if match else cell.strip()
    return "" if _NO_UNIT.fullmatch(unit) else unit


def spelled(unit: str) -> str:
    """A unit from a name, which has often lost its case and its signs, in its usual spelling."""
    for pattern, spelling in _SPELLINGS:
        unit = re.sub(pattern, spelling, unit)
    return unit


def _inside(brackets: re.Match[str]) -> str:
    return re.sub(r"^in ", "", next(part for part in brackets.groups() if part is not None).strip())


def _is_part_of_name(text: str) -> bool:
    return bool(_NO_UNIT.fullmatch(text)) or text.lower() in KNOWN


def _without(label: str, match: re.Match[str]) -> str:
    return (label[: match.start()] + label[match.end() :]).strip(" _/,:.-")
