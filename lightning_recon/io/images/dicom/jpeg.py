"""A pydicom decoding plugin for JPEG (8-bit, 12-bit and lossless) and JPEG-LS, by imagecodecs.

Of pydicom's own plugins only pylibjpeg-libjpeg reads 12-bit JPEG, and it is under the GPL.
"""

from functools import cache

from pydicom import uid
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import DecodeRunner

_PLUGIN = "lightning-recon"
_SYNTAXES = (*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes)
_END_OF_IMAGE = b"\xff\xd9"


@cache
def decoding_plugin(syntax: uid.UID) -> str:
    """Register this plugin for `syntax` and return its name; or return "", which leaves the choice to pydicom."""
    if not is_available(syntax):
        return ""
    get_decoder(syntax).add_plugin(_PLUGIN, (__name__, decode_frame.__name__))
    return _PLUGIN


def is_available(syntax: str) -> bool:
    """Return whether this plugin decodes a transfer syntax. pydicom calls it by this name."""
    return syntax in _SYNTAXES


def decode_frame(encoded: bytes, runner: DecodeRunner) -> bytes:
    """Return a frame's samples, little-endian. pydicom then gives them their sign."""
    import imagecodecs

    # A program that imports this package may decode colour images, which go on to pydicom's other plugins.
    if runner.samples_per_pixel != 1:
        raise NotImplementedError("only grey images are decoded")
    if _END_OF_IMAGE not in encoded:  # libjpeg would fill in the missing rows and report nothing.
        raise ValueError("the compressed image is cut off")
    is_jpeg_ls = runner.transfer_syntax in uid.JPEGLSTransferSyntaxes
    samples = imagecodecs.jpegls_decode(encoded) if is_jpeg_ls else imagecodecs.jpeg_decode(encoded)
    return samples.astype(f"<u{runner.bits_allocated // 8}").tobytes()
