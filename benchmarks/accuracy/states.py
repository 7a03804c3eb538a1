"""The accuracy of KineticPotts, on networks whose truth is known."""

from itertools import product

from benchmarks.measure import run_sections
from benchmarks.simulations import states


def errors():
    """The MSE of the couplings of eight units, over 4,000, 16,000 and 64,000 steps."""
    for n_states, method in product((3, 5), ("likelihood", "reflection")):
        by_length, power = states.errors_by_length(method, n_states)
        listed = ", ".join(f"{error:.2e}" for error in by_length)
        print(f"  {n_states} states, {method}: {listed}; it falls as L to the power {power:.2f}")


def discoveries():
    """The realised false discovery rate and the power, over 200 sparse networks of ten units."""
    for n_states, n_steps in product((3, 5), (300, 2000)):
        rate, power = states.error_rates(n_states, n_steps, range(100, 300))
        print(f"  {n_states} states, {n_steps} steps: {rate:.3f} false, {power:.2f} found")


if __name__ == "__main__":
    run_sections(__doc__, [errors, discoveries])
