"""Solving SENSE's regularised normal equations exactly, where the mask is made of whole lines."""

import torch
from torch import Tensor

_VALUES_AT_ONCE = 2**22
"""Entries of the rows' matrices that are held together: 32 MB."""


def solve_by_rows(maps: Tensor, columns: Tensor, right_side: Tensor, penalty: float) -> Tensor:
    """Return (AᴴA + `penalty`)⁻¹ `right_side` for SENSE with `(sets, coils, H, W)` maps and a `(W,)` mask.

    `right_side` is `(sets, H, W)`. With whole columns sampled, each row of the image is a small dense problem
    of its own. That is far quicker than CG where the coils can only just unfold the image.
    """
    sets, _, height, width = maps.shape
    point_spread = torch.fft.ifft(torch.fft.ifftshift(columns).to(maps))
    places = torch.arange(width, device=maps.device)
    aliasing = point_spread[(places[:, None] - places) % width].repeat(sets, sets)
    by_row, sides = maps.permute(2, 1, 0, 3).flatten(2), right_side.transpose(0, 1).flatten(1)
    count, solved = max(1, _VALUES_AT_ONCE // aliasing.numel()), []
    for row_maps, side in zip(by_row.split(count), sides.split(count), strict=True):
        matrices = (row_maps.mH @ row_maps).mul_(aliasing)
        matrices.diagonal(dim1=1, dim2=2).add_(penalty)
        solved.append(torch.cholesky_solve(side[..., None], torch.linalg.cholesky(matrices)))
    return torch.cat(solved).view(height, sets, width).transpose(0, 1)
