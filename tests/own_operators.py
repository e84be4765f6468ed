"""Operators as users write them: two shapes, `forward` and `adjoint`, and no thought for leading axes."""

import numpy as np
import torch

import lightning_recon as lr


def random_mask(shape, share):
    return torch.from_numpy(np.random.default_rng(0).random(shape) < share)


class Inpainting(lr.Operator):
    def __init__(self, shape, scale=1.0):
        super().__init__()
        self.image_shape = self.data_shape = tuple(shape)
        self.mask = scale * random_mask(shape, 0.4).double()  # As from NumPy.

    def forward(self, image):
        return image * self.mask.to(image.device)

    adjoint = forward


class Identity(lr.Operator):
    def __init__(self, shape):
        super().__init__()
        self.image_shape = self.data_shape = tuple(shape)

    def forward(self, image):
        return image

    adjoint = forward


class Smear(lr.Operator):
    """A one-sided motion blur, which is not its own adjoint."""

    def __init__(self, shape):
        super().__init__()
        self.image_shape = self.data_shape = tuple(shape)

    def forward(self, image):
        return sum(image.roll((step // 2, step), (-2, -1)) for step in range(7))

    def adjoint(self, data):
        return sum(data.roll((-(step // 2), -step), (-2, -1)) for step in range(7))


class RandomProjections(lr.Operator):
    """Compressed sensing. Its data look like noise, whatever the image."""

    def __init__(self, shape):
        super().__init__()
        self.signs, self.kept = 2.0 * random_mask(shape, 0.5) - 1, random_mask(shape[::-1], 0.35).T
        self.image_shape, self.data_shape = tuple(shape), (int(self.kept.sum()),)

    @staticmethod
    def _hartley(array):
        spectrum = torch.fft.fft2(array, norm="ortho")
        return spectrum.real - spectrum.imag

    def forward(self, image):
        return self._hartley(image * self.signs)[self.kept]

    def adjoint(self, data):
        return self._hartley(torch.zeros(self.image_shape).masked_scatter(self.kept, data)) * self.signs


class PartialSpectrum(lr.Operator):
    """Some of an image's or a volume's frequencies, as a list."""

    def __init__(self, shape):
        super().__init__()
        radius = sum(axis**2 for axis in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")) ** 0.5
        self.kept = random_mask(shape, (0.1 / np.maximum(radius, 0.1)) ** 1.2)
        self.image_shape, self.data_shape = tuple(shape), (int(self.kept.sum()),)

    def forward(self, image):
        return torch.fft.fftn(image, norm="ortho")[self.kept]

    def adjoint(self, data):
        return torch.fft.ifftn(data.new_zeros(self.image_shape).masked_scatter(self.kept, data), norm="ortho")


class RealPartialSpectrum(PartialSpectrum):
    """Real images, and complex data."""

    def adjoint(self, data):
        return super().adjoint(data).real


class Tomography(lr.Operator):
    """Ill-conditioned, and far from norm 1."""

    def __init__(self, shape):
        super().__init__()
        self.beam = lr.ParallelBeam(
            shape, np.arange(shape[0] // 4) * np.pi / (shape[0] // 4), 3 * shape[1] // 2
        )
        self.image_shape, self.data_shape = tuple(shape), self.beam.data_shape

    def forward(self, image):
        return self.beam(image)

    def adjoint(self, data):
        return self.beam.adjoint(data)


def noisy_scan(operator, image, level):
    """Returns the scan, and its noise level: `level` times the root mean square of the measurements."""
    clean = operator(image)
    sigma = level * float(clean[clean != 0].abs().square().mean().sqrt())
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    return lr.Scan(clean + sigma * noise * (operator(torch.rand_like(image)) != 0), operator), sigma
