"""A variational eigensolver with shot noise, in Qiskit. It needs qiskit-algorithms."""

from functools import partial

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import SPSA
from qiskit_algorithms.utils import algorithm_globals

import spsainfer as si

EVALUATIONS, SHOTS = 2000, 100
HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [-1.0, -0.7, -0.7])  # a transverse Ising pair
ANSATZ = real_amplitudes(2, reps=1)
START = np.array([0.3, 0.2, 0.1, 0.4])


def solve(optimizer):
    # This estimator adds normal noise with the standard error of that many shots. Given a
    # number as its seed it would add the same noise every time, so it gets a generator.
    estimator = StatevectorEstimator(default_precision=SHOTS**-0.5, seed=np.random.default_rng(1))
    vqe = VQE(estimator, ANSATZ, optimizer, initial_point=START)
    return vqe.compute_minimum_eigenvalue(HAMILTONIAN)


def true_energy(x):
    return Statevector(ANSATZ.assign_parameters(x)).expectation_value(HAMILTONIAN).real


if __name__ == "__main__":
    print(f"Exact ground energy: {np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]:.4f}")
    ours = solve(partial(si.scipy_method, budget=EVALUATIONS, scale=0.5, rng=0))
    algorithm_globals.random_seed = 0
    theirs = solve(SPSA(maxiter=(EVALUATIONS - 52) // 2))  # it calibrates with 50, and ends with 1
    for name, found in ("spsainfer", ours), ("Qiskit SPSA", theirs):
        print(
            f"{name}: reports {found.eigenvalue:.4f}; the true energy at its point is "
            f"{true_energy(found.optimal_point):.4f}"
        )
    print(ours.optimizer_result.result)
