"""Other packages, run on sdelang's data."""

import jax
import numpy as np
from SFI import OverdampedLangevinInference, TrajectoryCollection
from SFI.bases import monomials_up_to


def _inference(data):
    """Independent paths go in as particles of one data set, the layout that it vectorises."""
    values = np.ascontiguousarray(data.values.transpose(1, 0, 2))
    inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=values, dt=data.dt))
    inference.compute_diffusion_constant(method="MSD")
    return inference


def force_inference(data, drift_degree, diffusion_degree):
    """StochasticForceInference with its cheapest estimators, which suit clean, finely sampled data."""
    drift = monomials_up_to(order=drift_degree, dim=data.dim, rank="vector")
    diffusion = monomials_up_to(order=diffusion_degree, dim=data.dim, rank="symmetric_matrix")

    def fit():
        inference = _inference(data)
        inference.infer_force_linear(drift, M_mode="Ito", G_mode="rectangle")
        inference.infer_diffusion_linear(diffusion, M_mode="MSD")
        return jax.block_until_ready((inference.force_coefficients, inference.diffusion_coefficients))

    return fit
