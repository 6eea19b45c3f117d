"""Linear maps along the axes of a grid: wavelet and Fourier bases, smoothers and tapers."""
