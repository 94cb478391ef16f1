"""Sections 5 and 6: the Hamiltonian Λ, and what follows from it as ε → 0."""
