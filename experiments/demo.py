"""`make demo`: the 32x32 ferromagnet with the errors that are asked for, beside the exact solution."""

import time

import jax

import pajax

BETAS, ERRORS = [0.2, 0.4, 0.44, 0.5, 0.6], {"log_z": 0.02, "heat_capacity": 0.01}


def main() -> None:
    model, start = pajax.ferromagnet((32, 32)), time.perf_counter()
    print(f"The 32x32 ferromagnet, with the errors {ERRORS}\n{pajax.engine(model)}")
    result = pajax.simulate(jax.random.key(0), model, BETAS, errors=ERRORS)
    print(f"{time.perf_counter() - start:.0f} s on {jax.default_backend()}, compiling included\n")

    exact, names = (
        pajax.exact.solve(model, BETAS),
        {"log_z": "ln Z", "energy": "energy", "heat_capacity": "heat capacity"},
    )
    print("beta" + "".join(f"{label:>17}{'exact':>11}" for label in names.values()))
    for step, beta in enumerate(BETAS):
        cells = (f"{getattr(result.estimates, name)[step]!r:>17}{getattr(exact, name)[step]:>11.7g}" for name in names)
        print(f"{beta:.2f}" + "".join(cells))
    print(f"\n{result.verdict} {result.diagnosis}\n\n{result.protocol}")


if __name__ == "__main__":
    main()
