"""Gleich, Lim and Yu's inverse iteration (2015): x′ is the ordinary PageRank vector of the matrix ½(P + Pˢ)x."""

from hoerg_torch.solvers.methods.newton import Newton


class Inverse(Newton):
    """That matrix is half the Jacobian, so the step is Newton's with half the Jacobian."""

    jacobian_weight = 0.5
