"""Radial, unbalanced 20 kV feeders of any size."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.arrays import Floats, Ints

KV, SOURCE_PU, TOTAL_KW, KVAR_PER_KW = 20.0, 1.03, 8000.0, 0.35
Z1_OHM_PER_KM, Z0_OHM_PER_KM = 0.2 + 0.35j, 0.45 + 1.1j
_DROP_AT_THE_END = 0.04


@dataclass(frozen=True, eq=False)
class Tree:
    """Bus 0 is the source. Line k ends at bus k + 1, which has a load on each phase."""

    parents: Ints
    length_km: Floats
    load_kw: Floats

    @classmethod
    def of(cls, nodes: int) -> "Tree":
        """Laterals of about eight sections leave from any earlier bus."""
        rng, count = np.random.default_rng(nodes), nodes // 3 - 1
        lines = np.arange(count)
        parents = np.where(rng.random(count) < 1 / 8, rng.integers(0, lines + 1), lines)
        load_kw = rng.uniform(0.3, 1.7, (count, 3)) * TOTAL_KW / (3 * count)
        length_km, carried = rng.uniform(0.5, 1.5, count), np.append(0, load_kw.sum(axis=1))
        for line in lines[::-1]:
            carried[parents[line]] += carried[line + 1]
        drops = np.zeros(count + 1)
        ohms = Z1_OHM_PER_KM.real + KVAR_PER_KW * Z1_OHM_PER_KM.imag
        for line in lines:
            drop = carried[line + 1] * length_km[line] * ohms / (1000 * KV**2)
            drops[line + 1] = drops[parents[line]] + drop
        return cls(parents, length_km * _DROP_AT_THE_END / drops.max(), load_kw)

    def write(self, path: Path, regulated: bool = False) -> Path:
        z1, z0 = Z1_OHM_PER_KM, Z0_OHM_PER_KM
        source = "grid" if regulated else "b0"
        lines = [
            f"New Circuit.tree bus1={source} basekv={KV} pu={SOURCE_PU} r1=0 x1=1e-4 r0=0 x0=1e-4",
            f"New LineCode.c units=km r1={z1.real} x1={z1.imag} r0={z0.real} x0={z0.imag}",
            "~ c1=0 c0=0",
        ]
        if regulated:
            lines += [
                f"New Transformer.t buses=[grid b0] kvs=[{KV} {KV}] kvas=[2e4 2e4] xhl=6",
                "New RegControl.t transformer=t winding=2 ptratio=96.2 vreg=122",
                "~ band=1.5 r=3 ctprim=300",
            ]
        for bus, (parent, km) in enumerate(zip(self.parents, self.length_km, strict=True), start=1):
            lines.append(
                f"New Line.l{bus} bus1=b{parent} bus2=b{bus} linecode=c length={km} units=km"
            )
            lines += [
                f"New Load.d{bus}_{phase} bus1=b{bus}.{phase} phases=1 kv={KV / 3**0.5} kw={kw} "
                f"kvar={KVAR_PER_KW * kw} vminpu=0.8 vmaxpu=1.2"
                for phase, kw in enumerate(self.load_kw[bus - 1], start=1)
            ]
        path.write_text("\n".join([*lines, f"Set VoltageBases=[{KV}]", "CalcVoltageBases"]))
        return path
