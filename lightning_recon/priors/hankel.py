"""The rank of k-space's block Hankel matrix, by reweighted least squares (Ongie and Jacob, 2017).

The matrix wraps around k-space's borders. Its Gram matrix is then a few Fourier coefficients of products
of images, and the reweighted penalty is a small matrix at each pixel. So the matrix is never formed.
"""

import torch
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2


class HankelPenalty:
    """A quadratic above the smoothed Schatten penalty, for `(coils, H, W)` k-space in FFT order.

    Coils stand side by side in the matrix. Under each other stand the k-spaces of the image's differences
    along both axes, which are what is sparse (Jin, Lee and Ye, 2016).

    Args:
        side: of the annihilating filters.
        power: 1 is the nuclear norm of the review's equation 12. 0 is the log-determinant, nearer the rank.
        conjugate: add each coil's mirrored conjugate, which also uses the smoothness of the phase.
    """

    def __init__(self, like: Tensor, side: int, power: float, conjugate: bool) -> None:
        self.side, self.power, self.conjugate = side, power, conjugate
        lags = torch.arange(1 - side, side, device=like.device)
        rows, columns = (fftfreq(n, device=like.device) for n in like.shape[-2:])
        self._down, self._across = (
            torch.exp(-2j * torch.pi * torch.outer(lags.float(), f)) for f in (rows, columns)
        )
        slopes = (1 - torch.exp(-2j * torch.pi * f) for f in (rows[:, None], columns[None]))
        self._weightings = torch.stack(torch.broadcast_tensors(*slopes))[:, None]
        taps = torch.cartesian_prod(*[torch.arange(side, device=like.device)] * 2)
        apart = taps[:, None] - taps + side - 1
        self._lag = apart[..., 0] * len(lags) + apart[..., 1]
        self._mixing = torch.zeros(0)

    def _images(self, kspace: Tensor) -> Tensor:
        """Return `(2, channels, H, W)`: each coil image's differences along both axes, and any conjugates."""
        images = ifft2(self._weightings * kspace, norm="ortho")
        return torch.cat([images, images.conj()], dim=1) if self.conjugate else images

    def gram(self, kspace: Tensor) -> Tensor:
        """Return the Hankel matrix's Gram matrix, with a row for each channel and filter tap."""
        images = self._images(kspace)
        lags = torch.stack(
            [
                self._down @ (images[:, a, None] * images.conj()).sum(dim=0) @ self._across.T
                for a in range(images.shape[1])
            ]
        )
        size = len(lags) * self.side**2
        return lags.flatten(2)[:, :, self._lag].transpose(1, 2).reshape(size, size)

    def reweigh(self, kspace: Tensor, smoothing: float) -> float:
        """Make the quadratic tangent to the penalty at `kspace`, and return the penalty's value there.

        `smoothing` is added to the Gram matrix's eigenvalues.
        """
        values, vectors = torch.linalg.eigh(self.gram(kspace).to(torch.complex128))
        values = values.clamp(min=0) / smoothing + 1
        weights = ((vectors * values ** (self.power / 2 - 1)) @ vectors.mH).to(kspace.dtype)
        channels = len(weights) // self.side**2
        weights = weights.view(channels, -1, channels, self.side**2).transpose(1, 2).flatten(2)
        lags = weights.new_zeros(channels, channels, len(self._down) ** 2)
        lags = lags.index_add_(2, self._lag.flatten(), weights).unflatten(2, (len(self._down), -1))
        self._mixing = self._down.mH @ lags @ self._across.conj() / self.side**2
        return float((values.log() if self.power == 0 else values ** (self.power / 2)).sum())

    def normal(self, kspace: Tensor) -> Tensor:
        """Half the quadratic's gradient."""
        images = self._images(kspace)
        mixed = self._mixing[:, 0] * images[:, :1]
        for b in range(1, images.shape[1]):
            mixed.addcmul_(self._mixing[:, b], images[:, b : b + 1])
        if self.conjugate:
            own, mirrored = mixed.chunk(2, dim=1)
            mixed = own + mirrored.conj()
        return (self._weightings.conj() * fft2(mixed, norm="ortho")).sum(dim=0)

    def diagonal(self) -> Tensor:
        """Return roughly the diagonal of `normal`, to precondition by."""
        return self._weightings.abs().square().sum(dim=0) * self._mixing.diagonal().real.mean() + 1e-9
