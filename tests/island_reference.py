"""The paper's bounded WLS on bus33, densely and in polar form, sharing no code with cosim."""

import re

import numpy as np
from scipy.optimize import least_squares

BASE_OHM = 12.66**2


def island_lines(master):
    """Each line's two buses and its ohms, but for the one from the grid."""
    found = re.findall(r"Line\.l(\d+)_(\d+) .*r1=(\S+) x1=(\S+)", master)
    return [(a, b, complex(float(r), float(x))) for a, b, r, x in found if a != "33"]


class DenseIsland:
    """The state is 32 magnitudes, 31 angles and the frequency; the search is over the loads."""

    def __init__(self, master, droop, pmus):
        lines = [(int(a) - 1, int(b) - 1, BASE_OHM / ohms) for a, b, ohms in island_lines(master)]
        self.y = np.zeros((32, 32), complex)
        for a, b, y in lines:
            self.y[np.ix_([a, b], [a, b])] += [[y, -y], [-y, y]]
        self.rated = np.zeros(64)
        for bus, p, q in re.findall(r"Load\.\S+ .*bus1=(\d+).* kw=(\S+) kvar=(\S+)", master):
            self.rated[[int(bus) - 1, int(bus) + 31]] = float(p) / 1000, float(q) / 1000
        self.droop, self.pmus = droop, [int(bus) - 1 for bus in pmus]
        self.read = [line for line in lines if {*line[:2]} & {*self.pmus}]
        self.state = np.r_[[1.099] * 32, [0] * 31, 0.9965]
        for _ in range(6):
            self.inverse = np.linalg.inv(self.jacobian(0))
            self.state += self.inverse @ (self.rated - self.loads_and_readings(self.state)[0])

    def loads_and_readings(self, x):
        v, droop = x[:32] * np.exp(1j * np.append(0, x[32:63])), self.droop
        at = droop.bus.to_numpy(int) - 1
        p = ((droop.f0_hz / 60 - x[63]) / droop.p_droop_pu).to_numpy()
        q = ((droop.v0_pu - x[at]) / droop.q_droop_pu).to_numpy()
        loads = -v * (self.y @ v).conj()
        loads[at] += p + 1j * q
        i = np.array([(v[a] - v[b]) * y for a, b, y in self.read])
        at_pmus = np.r_[x[self.pmus], np.angle(v[self.pmus]), [x[63]] * len(self.pmus)]
        return np.r_[loads.real, loads.imag], np.r_[i.real, i.imag, at_pmus, p, q]

    def jacobian(self, part):
        of = self.loads_and_readings
        nudges = 1e-7 * np.eye(64)
        return (
            np.array([of(self.state + e)[part] - of(self.state - e)[part] for e in nudges]).T / 2e-7
        )

    def readings(self, shares):
        x = self.state
        for _ in range(6):
            x = x + self.inverse @ (self.rated * shares - self.loads_and_readings(x)[0])
        return self.loads_and_readings(x)[1]

    def with_reversed(self, branch, band):
        """The current's real part, and the objective."""
        row = [f"{a + 1}_{b + 1}" for a, b, _ in self.read].index(branch)
        wrong, slopes = self.readings(1), self.jacobian(1) @ self.inverse * self.rated
        wrong[[row, row + len(self.read)]] *= -1
        fit = least_squares(
            lambda shares: self.readings(shares) - wrong,
            np.ones(64),
            lambda _: slopes,
            bounds=(1 - band / 100, 1 + band / 100),
            **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-12),
            max_nfev=150,
        )
        return self.readings(fit.x)[row], 2 * fit.cost
