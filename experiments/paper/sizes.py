"""How much each size runs. `standard` has the paper's L and R only for `critical`, `showcase` and L = 16."""

import dataclasses
from typing import NamedTuple

INFINITE = float("inf")


class Job(NamedTuple):
    side: int
    population: int
    runs: int


@dataclasses.dataclass(frozen=True)
class Size:
    name: str
    groups: tuple[int, ...]  # the values of M

    critical: Job  # the ferromagnet at θ = 2, for its exponents
    critical_reference: Job  # at θ = 40, for χ
    quick_start: bool  # those two take larger steps up to β = 0.31
    ferromagnets: dict[int, tuple[Job, float]]  # by θ, with the last beta; the largest θ gives χ for the others
    histograms: dict[tuple[int, float], Job]  # by (L, θ)

    screening: Job  # for each disorder sample that is ranked by hardness
    screened: int
    samples: int  # of those, evenly spaced in the ranking, the ones that are studied
    glass: Job  # for each sample and θ
    hardest_runs: int  # more of them, for the hardest sample at θ = 10
    overlap_group: int  # M for the overlap's bias
    large_factor: int  # M, where M runs of size R meet one of size M R
    large_runs: int
    reference: Job  # at θ = 25

    # One hard sample at the paper's own L and R, with a screening and a reference of its own.
    showcase: Job
    showcase_screening: Job
    showcase_screened: int
    showcase_reference: tuple[Job, int]  # with its θ


_TINY_FERROMAGNET, _TINY_GLASS = Job(8, 256, 20), Job(4, 256, 20)
QUICK = Size(
    name="quick",
    groups=(1, 2, 3, 5),
    critical=_TINY_FERROMAGNET,
    critical_reference=_TINY_FERROMAGNET,
    quick_start=False,
    ferromagnets=dict.fromkeys((2, 10, 40), (_TINY_FERROMAGNET, 0.7)),
    histograms=dict.fromkeys(((8, 5), (8, INFINITE)), _TINY_FERROMAGNET),
    screening=_TINY_GLASS,
    screened=3,
    samples=3,
    glass=_TINY_GLASS,
    hardest_runs=20,
    overlap_group=5,
    large_factor=5,
    large_runs=4,
    reference=Job(4, 1280, 4),
    showcase=_TINY_GLASS,
    showcase_screening=_TINY_GLASS,
    showcase_screened=3,
    showcase_reference=(Job(4, 1280, 4), 25),
)

STANDARD = Size(
    name="standard",
    groups=(1, 2, 3, 5, 10, 15, 20, 30, 50),
    critical=Job(64, 20_000, 1700),
    critical_reference=Job(64, 2048, 10),
    quick_start=True,
    ferromagnets={2: (Job(32, 1024, 200), 0.55), 10: (Job(32, 1024, 120), 0.8), 40: (Job(32, 1024, 60), 0.5)},
    histograms={
        (16, 5): Job(16, 20_000, 40),
        (16, INFINITE): Job(16, 20_000, 40),
        (128, 5): Job(128, 512, 30),
        (128, INFINITE): Job(128, 512, 60),
    },
    screening=Job(16, 1000, 4),
    screened=50,
    samples=10,
    glass=Job(16, 1000, 60),
    hardest_runs=200,
    overlap_group=20,
    large_factor=10,
    large_runs=16,
    reference=Job(16, 8000, 4),
    showcase=Job(32, 20_000, 50),
    showcase_screening=Job(32, 2048, 3),
    showcase_screened=50,
    showcase_reference=(Job(32, 5000, 8), 100),
)

PAPER = Size(
    name="paper",
    groups=STANDARD.groups,
    critical=Job(64, 20_000, 50_000),
    critical_reference=Job(64, 1_000_000, 1000),
    quick_start=False,
    ferromagnets=dict.fromkeys((2, 10, 40), (Job(64, 20_000, 50_000), 1.0)),
    histograms={(side, sweeps): Job(side, 20_000, 50_000) for side in (16, 128) for sweeps in (5, 60, INFINITE)},
    screening=Job(32, 20_000, 100),
    screened=50,
    samples=50,
    glass=Job(32, 20_000, 50_000),
    hardest_runs=50_000,
    overlap_group=50,
    large_factor=50,
    large_runs=1000,
    reference=Job(32, 5_000_000, 100),
    showcase=Job(32, 20_000, 50),
    showcase_screening=Job(32, 20_000, 100),
    showcase_screened=50,
    showcase_reference=(Job(32, 5_000_000, 100), 25),
)

SIZES = {size.name: size for size in (QUICK, STANDARD, PAPER)}
