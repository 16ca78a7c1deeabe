"""A test's marker under its module's."""

import pytest

from llrf_emulator.config.overrides import merged

pytestmark = pytest.mark.llrf(
    "cesr", overrides={"controller": {"kp": 3, "phase_deg": 4}, "cavity.gamma_ext_hz": 2e3}
)


@pytest.mark.llrf(overrides={"controller.kp": 5, "cavity.q_ext": 1e5})
def test_overrides_are_merged_and_the_nearer_wins_in_any_form(llrf_station):
    values = [
        llrf_station.get(key) for key in ("controller.kp", "controller.phase_deg", "cavity.q_ext")
    ]
    assert values == pytest.approx([5, 4, 1e5])


@pytest.mark.llrf(overrides={})
def test_empty_overrides_drop_the_modules(llrf_station):
    assert llrf_station.get("controller.phase_deg") == 0


def test_a_value_for_all_cavities_replaces_that_for_one_and_not_the_reverse():
    one, every = {"cavity.2.detuning_hz": 1}, {"cavity.detuning_hz": 2}
    assert merged(one, every) == every and merged(every, one) == every | one
