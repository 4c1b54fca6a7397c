"""How uncertain a meter's readings are, and random errors to match."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.metering.model import MeasurementModel
from cosim.metering.places import ANGLE_KINDS, POWER_KINDS
from cosim.metering.plan import MeterPlan
from cosim.network.model import BASE_KVA

SIGMAS_IN_AN_ERROR = 3
FREQUENCY_ERROR_HZ = 0.005

# An error is a share of the reading, but of no less than these: zero is not read exactly.
FLOOR_KVA = 1.0
FLOOR_VOLTAGE_PU = 0.01
FLOOR_OF_APPARENT_POWER = 0.05


class MeterSigmas:
    """The sigmas of a plan's channels, which must be the first of the model's."""

    def __init__(self, model: MeasurementModel, plan: MeterPlan) -> None:
        count = len(plan.channels)
        kinds, self._plan, self._partner = model.kinds[:count], plan, model.partner[:count]
        self._has_partner = self._partner != np.arange(count)
        self._floor = np.where(kinds == "v", FLOOR_VOLTAGE_PU, FLOOR_KVA / BASE_KVA)
        self._is_power = np.isin(kinds, POWER_KINDS)
        self._is_phasor_part = np.isin(kinds, ("i_re", "i_im"))
        self._is_fixed = np.isin(kinds, (*ANGLE_KINDS, "f"))
        self._fixed = np.where(
            kinds == "f", FREQUENCY_ERROR_HZ / model.units[:count], plan.angle_error_rad
        )

    def __call__(self, true_values: Floats) -> Floats:
        """For one snapshot, or one a row."""
        plan, floor = self._plan, self._floor
        own = np.abs(true_values[..., : len(floor)])
        other = np.where(self._has_partner, own[..., self._partner], 0)
        size = np.where(self._is_power, power_size(own, other, floor), np.maximum(own, floor))
        of_parts = np.hypot(plan.error * own, plan.angle_error_rad * other)
        errors = np.where(
            self._is_phasor_part, np.maximum(of_parts, plan.error * floor), plan.error * size
        )
        sigmas: Floats = np.where(self._is_fixed, self._fixed, errors) / SIGMAS_IN_AN_ERROR
        return sigmas


def meter_sigmas(model: MeasurementModel, plan: MeterPlan, true_values: Floats) -> Floats:
    return MeterSigmas(model, plan)(true_values)


def power_size(own: Floats, other: Floats, floor: Floats) -> Floats:
    """What the error of P is a share of, given Q as `other`; or that of Q, given P."""
    size: Floats = np.maximum(np.abs(own), FLOOR_OF_APPARENT_POWER * np.hypot(own, other))
    return np.maximum(size, floor)


def correlated_partners(model: MeasurementModel) -> Ints:
    """For P and Q of one meter, each other's index. For any other channel, its own."""
    return np.where(np.isin(model.kinds, POWER_KINDS), model.partner, np.arange(len(model.kinds)))


def standard_errors(partners: Ints, rho: float, rngs: Sequence[np.random.Generator]) -> Floats:
    """A row of standard normal errors from each generator. Partners correlate by `rho`."""
    errors = np.empty((len(rngs), len(partners)))
    for row, rng in zip(errors, rngs, strict=True):
        rng.standard_normal(out=row)
    mixed = rho * errors[:, partners] + np.sqrt(1 - rho**2) * errors
    return np.where(partners < np.arange(len(partners)), mixed, errors)
