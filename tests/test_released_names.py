from released_names import names
from support import ROOT


def test_no_released_name_has_gone():
    released = (ROOT / "tests/formats/released-names.txt").read_text().splitlines()
    assert len(released) > 1000
    assert sorted(set(released) - set(names())) == []
