"""The mean-field filter of a scalar model on a grid, as a reference that shares nothing with the engine.

The density is moved by the exponential of a spectral Fokker-Planck operator. The update is affine with Gaussian
noise, and so is a product in Fourier space.
"""

import numpy as np
from scipy.linalg import expm


def spectral_transition(x, drift, diffusion, interval):
    """The matrix that moves a density on these evenly spaced points, which lie about 0."""
    k, forward = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0]), np.fft.fft(np.eye(len(x)), axis=0)
    first, second = (np.fft.ifft(factor[:, None] * forward, axis=0).real for factor in (1j * k, -(k**2)))
    # Towards the edges, which hold no mass, the drift fades so that it is smooth across the periodic seam.
    fade = 1 - np.exp(-(((-x[0] - np.abs(x)) / 0.3) ** 4))
    return expm(interval * (-first * (fade * drift(x)) + second * (diffusion(x) ** 2 / 2)))


def mean_field_filter(job, drift, diffusion, reach=4.5, points=384):
    """Means and variances (N,), for a state that is read directly at equal intervals and stays within the reach."""
    x = np.linspace(-reach, reach, points, endpoint=False)
    dx, k = x[1] - x[0], 2 * np.pi * np.fft.fftfreq(points, x[1] - x[0])
    transition = spectral_transition(x, drift, diffusion, job["observations"]["times"][0] - job["prior"]["time"])

    density = np.exp(-((x - job["prior"]["mean"][0]) ** 2) / (2 * job["prior"]["covariance"]))
    noise, found = job["model"]["observation_covariance"], []
    for (reading,) in job["observations"]["values"]:
        density = transition @ density
        density /= density.sum() * dx
        mean = dx * x @ density
        variance = dx * (x - mean) ** 2 @ density
        gain = variance / (variance + noise)
        found.append((mean + gain * (reading - mean), (1 - gain) * variance))
        spectrum = np.exp(-1j * np.outer(k, (1 - gain) * x + gain * reading - x[0])) @ density
        density = np.fft.ifft(spectrum * np.exp(-(k**2) * gain**2 * noise / 2)).real
    return np.array(found).T
