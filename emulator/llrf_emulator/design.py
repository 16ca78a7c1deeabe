"""The linear analysis of a station, as plain functions. Frequencies are offsets from the carrier.

The loop is the sampled one that the emulator runs, with its passband and mechanical modes, filters
and delay, linearised where the vector sum is at the setpoint.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrf_emulator.config import derived, linearised, stability
from llrf_emulator.config.stability import ClosedLoop, locked
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.config.steady_state import steady_state
from llrf_emulator.errors import InputError
from llrf_emulator.physics import OperatingPoint, response
from llrf_emulator.physics.linear import connect, direct_part, iq
from llrf_emulator.physics.response import Margins
from llrf_emulator.physics.stability import Instability

if TYPE_CHECKING:
    from scipy.signal import StateSpace

    from llrf_emulator.station import Station

__all__ = [
    "closed_loop",
    "coupled_bunch_poles",
    "disturbance_responses",
    "forward_power_w",
    "instability",
    "margins",
    "open_loop",
    "operating_point",
    "poles",
    "ring_growth_per_s",
    "state_space",
    "steady_drive",
]

# The matrices are dense, so this many states and signals take about a gigabyte.
_LARGEST_STATE_SPACE = 5000


def operating_point(station: "Station | StationConfig") -> OperatingPoint:
    """The steady state of the mean cavity at the setpoint.

    Args:
        station: The station, with its settings as they are now.

    Returns:
        The operating point. Its `decay_term`, `drive_term` and `beam_term` are the phasor diagram.
    """
    return derived.operating_point(_config(station))


def disturbance_responses(
    station: "Station | StationConfig", frequency_hz: ArrayLike
) -> dict[str, NDArray]:
    """The transfer functions from disturbances to the relative field error, with the loop open.

    Args:
        station: The station, with its settings as they are now.
        frequency_hz: Offsets from the carrier, of either sign.

    Returns:
        The complex gains at each frequency, under the keys `amplifier`, `beam` and `detuning`.
    """
    return response.disturbance_responses(operating_point(station), frequency_hz)


def forward_power_w(
    station: "Station | StationConfig", detuning_hz: ArrayLike, gamma_ext_hz: ArrayLike
) -> NDArray:
    """The forward power that one cavity would need at other detunings and couplings.

    Args:
        station: The station, with its settings as they are now.
        detuning_hz: The total detunings to try.
        gamma_ext_hz: The external half-bandwidths to try, broadcast against the detunings.

    Returns:
        The power in W that holds the setpoint, with beam.
    """
    point, gamma_ext_per_s = operating_point(station), math.tau * np.asarray(gamma_ext_hz)
    damping_per_s = (
        point.cavity.gamma_0_per_s + gamma_ext_per_s - 1j * math.tau * np.asarray(detuning_hz)
    )
    return np.abs(damping_per_s * point.field_sqrt_j - point.beam_term) ** 2 / (2 * gamma_ext_per_s)


def state_space(
    station: "Station | StationConfig",
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    sampled: bool = False,
) -> "StateSpace":
    """The plant without its controller and loop delay, linearised at the setpoint.

    Signals are departures from the steady state, in the frame and units of `Station.step`. With
    several cavities, the names of each one's signals start with `cav1_`, `cav2_` and so on.

    Args:
        station: The station, with its settings as they are now.
        inputs: The inputs to keep. By default they are `drive_i` and `drive_q` (√W), `beam_i` and
            `beam_q` (A), and each cavity's `added_detuning_hz` and `piezo_v`.
        outputs: The outputs to keep. By default they are `vector_sum_i` and `vector_sum_q` (√J),
            then I and Q of each cavity's `probe` (√J), `forward` and `reverse` (√W) and `field`
            (√J), and its total `detuning_hz`. A ring also has the `beam_phase_deg` of its beam,
            which moves as a whole.
        sampled: Gives the system in discrete time, at the station's sample rate.

    Returns:
        A real `scipy.signal.StateSpace`, with the lists `input_names`, `output_names` and
        `state_names` as further attributes.

    Raises:
        InputError: A name is unknown, or the station has too many cavities for dense matrices.
    """
    from scipy.signal import StateSpace

    config = _config(station)
    indices = range(config.count)
    all_inputs, all_outputs = iq("drive", "beam"), iq("vector_sum")
    for prefix in (linearised.prefix(config, index) for index in indices):
        all_inputs += tuple(prefix + name for name in linearised.CAVITY_INPUTS)
        all_outputs += tuple(prefix + name for name in linearised.CAVITY_OUTPUTS)
    all_outputs += ("beam_phase_deg",) * derived.is_ring(config)
    size = sum(linearised.state_count(config.of_cavity(index)) for index in indices)
    if (size := size + len(all_inputs + all_outputs)) > _LARGEST_STATE_SPACE:
        raise InputError(
            f"The state space would have {size} states and signals, and the limit is "
            f"{_LARGEST_STATE_SPACE}. Lower cavity.count, or leave out some modes."
        )
    inputs, outputs = _chosen("input", inputs, all_inputs), _chosen("output", outputs, all_outputs)

    steady, rate_hz = steady_state(config), config["sample_rate_hz"]
    parts = linearised.cavities(config, steady, indices) + linearised.rigid_beam(config, steady)
    cavities = connect(parts, iq("wave") + all_inputs[2:], all_outputs)
    if sampled:
        cavities = cavities.sampled(rate_hz)
    whole = connect([cavities, linearised.amplifier(config, steady, sampled)], inputs, outputs)
    system = StateSpace(
        whole.a, whole.b, whole.c, whole.d, **{"dt": 1 / rate_hz} if sampled else {}
    )
    system.input_names, system.output_names = list(inputs), list(outputs)
    system.state_names = list(whole.states)
    return system


def steady_drive(station: "Station | StationConfig") -> complex:
    """The drive around which `state_space` is linearised.

    Args:
        station: The station, with its settings as they are now.

    Returns:
        The drive in √W that holds the vector sum at the setpoint, with beam.
    """
    config = _config(station)
    return linearised.steady_drive(config, steady_state(config))


def poles(station: "Station | StationConfig") -> NDArray:
    """The poles of the station with its built-in controller, open or closed as it is set.

    Args:
        station: The station, with its settings as they are now.

    Returns:
        Growth rate + i·angular frequency in 1/s, with the fastest growing first.
    """
    return ClosedLoop(_config(station)).poles_per_s


def coupled_bunch_poles(station: "Station | StationConfig") -> NDArray:
    """The poles of a ring's coupled-bunch modes, with its charge spread evenly over all slots.

    Args:
        station: The station, with its settings as they are now.

    Returns:
        Growth rate + i·angular frequency in 1/s, for each mode μ from 0. Mode μ shows on the
        pick-up at μ times the revolution frequency plus the synchrotron frequency.

    Raises:
        InputError: The station has no `ring.fill_pattern`.
    """
    if not _config(station)["ring.fill_pattern"]:
        raise InputError("Coupled-bunch modes need ring.fill_pattern.")
    return ClosedLoop(_config(station)).coupled_bunch_poles_per_s()


def ring_growth_per_s(
    station: "Station | StationConfig", current_ma: float, detuning_hz: float
) -> float:
    """How fast a ring's beam would go unstable at another current and detuning.

    The cavities are taken as rigid, and the amplifier as linear.

    Args:
        station: The station, with its other settings as they are now.
        current_ma: The beam current to try, in mA.
        detuning_hz: The total detuning to try, in Hz.

    Returns:
        The growth rate in 1/s of the fastest growing motion, or 0 if the ring is stable.

    Raises:
        InputError: The station is no ring.
    """
    config = _config(station)
    if not derived.is_ring(config):
        raise InputError("This needs a ring, with ring.synchrotron_frequency_hz above zero.")
    plain = {"amplifier.kind": "linear", "controller.tuner_loop": False, "beam.enable": True}
    config = StationConfig.from_dict(config.to_dict() | plain | {"beam.current_ma": current_ma})
    present_hz = [one.cavity.detuning_rad_per_s / math.tau for one in steady_state(config).cavities]
    static_hz = np.array(config.stored("cavity.detuning_hz")) + detuning_hz - present_hz
    config = config.changed(Given.of("cavity.detuning_hz", static_hz))
    growing = ClosedLoop(config, is_rigid=True).instability()
    return growing.growth_per_s if growing else 0.0


def instability(station: "Station | StationConfig") -> Instability | None:
    """What grows in the station as it is set, or else once its loop is closed and locked.

    Args:
        station: The station, with its settings as they are now.

    Returns:
        The kind, growth rate and frequency of the fastest growing motion, or None.
    """
    return stability.instability(_config(station))


def margins(station: "Station | StationConfig") -> Margins:
    """The margins of the built-in controller's loop, once it is closed and locked.

    Args:
        station: The station, with its settings as they are now.

    Returns:
        The margins. `is_stable` is false whenever `instability` finds something.
    """
    return stability.margins(_config(station))


def open_loop(station: "Station | StationConfig", frequency_hz: ArrayLike) -> NDArray:
    """The gain around the loop, as the mean of the gains for amplitude and for phase.

    Args:
        station: The station, with its settings as they are now.
        frequency_hz: Offsets from the carrier, of either sign.

    Returns:
        The complex gain at each frequency.
    """
    config = locked(_config(station))
    loop = ClosedLoop(config).open_loop(_on_unit_circle(config, frequency_hz))
    return direct_part(loop).reshape(np.shape(frequency_hz))[()]


def closed_loop(station: "Station | StationConfig", frequency_hz: ArrayLike) -> NDArray:
    """From the setpoint to the vector sum, through the feedback alone.

    Args:
        station: The station, with its settings as they are now.
        frequency_hz: Offsets from the carrier, of either sign.

    Returns:
        The complex gain at each frequency.
    """
    loop = open_loop(station, frequency_hz)
    return loop / (1 + loop)


def frequencies_hz(config: StationConfig) -> NDArray:
    """From next to zero to half the sample rate, and close enough for every mode and the delay."""
    return ClosedLoop(locked(config)).frequencies_hz()


def plant(config: StationConfig, frequency_hz: NDArray) -> NDArray:
    """From the amplifier's output in √W to the vector sum in √J, with rigid cavities."""
    loop = ClosedLoop(locked(config), is_rigid=True)
    return direct_part(loop.plant(_on_unit_circle(config, frequency_hz)))


def _config(station: "Station | StationConfig") -> StationConfig:
    return station if isinstance(station, StationConfig) else station._config


def _on_unit_circle(config: StationConfig, frequency_hz: ArrayLike) -> NDArray:
    z = np.exp(1j * math.tau * np.ravel(frequency_hz) / config["sample_rate_hz"])
    # The integrator has no finite gain at the carrier itself.
    return np.where(z == 1, 1 + 1e-15, z)


def _chosen(kind: str, names: Sequence[str] | None, known: tuple[str, ...]) -> Sequence[str]:
    if names is None:
        return known
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in known:
            some = ", ".join(known[:11]) + (" and so on" if len(known) > 11 else "")
            raise InputError(f"The state space has no {kind} {name!r}. Its {kind}s are {some}.")
    return names
