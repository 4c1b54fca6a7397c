"""The accuracy of WLS on uk95, by dense textbook algebra. It shares no code with cosim or OpenDSS.

Values are per unit of 11 kV and 1 MVA. The state is the angles and magnitudes of all the buses.
"""

import re

import numpy as np
from scipy.linalg import null_space
from scipy.special import erf

from reference import bundled

COUNT = 95


class DenseUk95:
    def __init__(self, rho=0.8, pseudo_pct=50):
        self.rho, text = rho, bundled("uk95")[0].read_text("utf-8")
        self.lines, self.admittance = {}, np.zeros((COUNT, COUNT), dtype=complex)
        pattern = r"New (Line\S+) bus1=(\d+) bus2=(\d+) r1=(\S+) x1=(\S+)"
        for name, *ends, r, x in re.findall(pattern, text):
            ends, y = [int(end) - 1 for end in ends], 11**2 / complex(float(r), float(x))
            self.lines[name.lower()] = (*ends, y)
            self.admittance[np.ix_(ends, ends)] += [[y, -y], [-y, y]]
        powers, covariances = np.zeros(COUNT, dtype=complex), np.zeros((COUNT, 2, 2))
        pattern = r"New (Load|Generator)\S+ bus1=(\d+) kv=11 kw=(\S+) kvar=(\S+)"
        for kind, bus, kw, kvar in re.findall(pattern, text):
            power = complex(float(kw), float(kvar)) / 1000
            powers[int(bus) - 1] += -power if kind == "Load" else power
            covariances[int(bus) - 1] += self._covariance([power.real, power.imag], pseudo_pct)

        self.v = np.ones(COUNT, dtype=complex)
        for _ in range(30):
            self.v[1:] = 1 + np.linalg.solve(self.admittance[1:, 1:], (powers / self.v).conj()[1:])
        self.loss_kw = 1000 * self._injections(self.v).real.sum()

        # The source's angle is the reference, and a bus with nothing on it injects exactly zero.
        slopes = self._slopes(self._injections)
        rows = np.stack([slopes.real, slopes.imag], axis=1)
        empty = np.flatnonzero(powers == 0)[1:]
        self.free = null_space(np.vstack([np.eye(1, 2 * COUNT), *rows[empty]]))
        self.prior = sum(self._gain(rows[bus], covariances[bus]) for bus in np.flatnonzero(powers))

    def gain(self, kind, location, error_pct):
        """What one voltage or flow meter adds to the gain matrix."""
        if kind == "voltage":
            bus = int(location) - 1
            variance = (abs(self.v[bus]) * error_pct / 300) ** 2
            return self._gain(np.eye(1, 2 * COUNT, COUNT + bus), [[variance]])
        start, end, y = self.lines[location]

        def flow(v):
            return v[start] * (y * (v[start] - v[end])).conj()

        slopes, power = self._slopes(flow), flow(self.v)
        covariance = self._covariance([power.real, power.imag], error_pct)
        return self._gain(np.array([slopes.real, slopes.imag]), covariance)

    def accuracy(self, gains, v_pct=1, angle_pct=5):
        """By bus: the deviations in pu and degrees, and the product of the two probabilities."""
        spread = np.linalg.solve(self.prior + sum(gains), self.free.T)
        angle_std, v_std = np.sqrt(np.abs((self.free * spread.T).sum(axis=1))).reshape(2, COUNT)
        chances = erf(v_pct / 100 * np.abs(self.v) / v_std / 2**0.5)
        chances[1:] *= erf(angle_pct / 100 * np.abs(np.angle(self.v[1:])) / angle_std[1:] / 2**0.5)
        return v_std, np.degrees(angle_std), chances

    def _injections(self, v):
        return v * (self.admittance @ v).conj()

    def _slopes(self, function, step=1e-5):
        state = np.concatenate([np.angle(self.v), np.abs(self.v)])

        def at(x):
            return function(x[COUNT:] * np.exp(1j * x[:COUNT]))

        changes = [at(state + move) - at(state - move) for move in step * np.eye(2 * COUNT)]
        return np.array(changes).T / (2 * step)

    def _covariance(self, powers, error_pct):
        """No error is a share of less than 1 kVA, or of less than 5 % of the apparent power."""
        sigmas = np.maximum(np.abs(powers), max(0.05 * np.hypot(*powers), 1e-3)) * error_pct / 300
        return np.outer(sigmas, sigmas) * [[1, self.rho], [self.rho, 1]]

    def _gain(self, rows, covariance):
        rows = rows @ self.free
        return rows.T @ np.linalg.solve(covariance, rows)
