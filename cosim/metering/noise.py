"""How uncertain a meter's readings are, and random errors to match."""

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


def meter_sigmas(model: MeasurementModel, plan: MeterPlan, true_values: Floats) -> Floats:
    """The sigmas of a plan's channels, which must be the first of the model's."""
    count = len(plan.channels)
    kinds, partner = model.kinds[:count], model.partner[:count]
    own = np.abs(true_values[:count])
    other = np.where(partner != np.arange(count), own[partner], 0)
    floor = np.where(kinds == "v", FLOOR_VOLTAGE_PU, FLOOR_KVA / BASE_KVA)
    errors = np.select(
        [
            np.isin(kinds, ANGLE_KINDS),
            np.isin(kinds, POWER_KINDS),
            np.isin(kinds, ("i_re", "i_im")),
        ],
        [
            plan.angle_error_rad,
            plan.error * power_size(own, other, floor),
            np.maximum(
                np.hypot(plan.error * own, plan.angle_error_rad * other), plan.error * floor
            ),
        ],
        plan.error * np.maximum(own, floor),
    )
    errors = np.where(kinds == "f", FREQUENCY_ERROR_HZ / model.units[:count], errors)
    sigmas: Floats = errors / SIGMAS_IN_AN_ERROR
    return sigmas


def power_size(own: Floats, other: Floats, floor: Floats) -> Floats:
    """What the error of P is a share of, given Q as `other`; or that of Q, given P."""
    size: Floats = np.maximum(np.abs(own), FLOOR_OF_APPARENT_POWER * np.hypot(own, other))
    return np.maximum(size, floor)


def correlated_partners(model: MeasurementModel) -> Ints:
    """For P and Q of one meter, each other's index. For any other channel, its own."""
    return np.where(np.isin(model.kinds, POWER_KINDS), model.partner, np.arange(len(model.kinds)))


def standard_errors(model: MeasurementModel, rho: float, rng: np.random.Generator) -> Floats:
    """One standard normal error for each channel. P and Q of one meter correlate by `rho`."""
    errors = rng.standard_normal(len(model.channels))
    partner = correlated_partners(model)
    mixed = rho * errors[partner] + np.sqrt(1 - rho**2) * errors
    return np.where(partner < np.arange(len(errors)), mixed, errors)
