"""Periodic Riccati and Lyapunov solvers. They know nothing of particles."""
