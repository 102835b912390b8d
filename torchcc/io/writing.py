"""From RGB values to a file whose colour profile is true."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchcc.core.checks import check_choice, check_number
from torchcc.core.encoding import WHITE_CODE, from_float, to_float
from torchcc.core.images import check_image
from torchcc.core.pixels import bands, convert
from torchcc.core.spaces import SPACES, ColorSpace, Space, get_space
from torchcc.io import exif, formats, icc
from torchcc.io.atomic import write_atomic
from torchcc.io.formats.png import COLOR_CHUNKS
from torchcc.io.image import ImageFile, Metadata
from torchcc.io.reading import CODECS

QUALITY = 95

_DEPTHS = {8: torch.uint8, 16: torch.uint16, 32: torch.float32}


def write_image(
    path: str | os.PathLike[str],
    pixels: Tensor,
    *,
    space: Space | None = None,
    bits: int | None = None,
    alpha: Tensor | None = None,
    like: ImageFile | None = None,
    quality: int = QUALITY,
) -> None:
    """Write an image, atomically, as JPEG, PNG, TIFF, WebP or BMP according to its suffix.

    Args:
        path: The file, which is replaced if it exists.
        pixels: ``(3, H, W)``, upright: uint8, uint16, or float with white at 1.
        space: What the values mean; it is embedded as a colour profile. By default the space of
            ``like``, or sRGB.
        bits: 8, 16 (PNG, TIFF) or 32 (float TIFF). By default the depth of ``like``, or else 8
            for uint8 and 16 for the rest, as far as the format allows.
        alpha: ``(H, W)``. By default that of ``like``. JPEG and BMP cannot hold it.
        like: The file that the pixels came from. Its EXIF, XMP and profile are kept, and the
            pixels are turned back to its stored grid, so its orientation tag stays right.
        quality: For JPEG and lossy WebP, 1 to 100.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/a.tif", torch.rand(3, 4, 6), space="linear", bits=16)
    """
    name = format_of(Path(path))
    data = encode_image(
        name, pixels, space=space, bits=bits, alpha=alpha, like=like, quality=quality
    )
    write_atomic(path, data)


def format_of(path: Path) -> str:
    """The format that a file to be written is named as."""
    check_choice(f"the suffix of {path}", path.suffix.lower(), formats.SUFFIXES)
    return formats.SUFFIXES[path.suffix.lower()]


def depths(name: str) -> tuple[int, ...]:
    """The bits a sample that a format can hold."""
    return {"png": (8, 16), "tiff": (8, 16, 32)}.get(name, (8,))


def encode_image(
    name: str,
    pixels: Tensor,
    *,
    space: Space | None = None,
    bits: int | None = None,
    alpha: Tensor | None = None,
    like: ImageFile | None = None,
    quality: int = QUALITY,
) -> bytes:
    """The bytes that :func:`write_image` writes for the format ``name``."""
    space = get_space(space or (like.space if like else "srgb"))
    pixels = check_image(pixels, space, "pixels").detach().cpu()
    if pixels.ndim != 3:
        raise ValueError(f"pixels must be one image, (3, H, W); got shape {tuple(pixels.shape)}")
    check_number("quality", quality, 1, 100)
    source = like.metadata if like else Metadata(name)
    dtype = _depth(name, bits, like.metadata.dtype if like else None, pixels.dtype)
    if name == "bmp":  # it has no place for tags, so it is written upright and as sRGB
        source = Metadata(name, dpi=source.dpi)
        if space.to_xyz and space != SPACES["srgb"]:
            pixels, space = convert(pixels, space, "srgb"), SPACES["srgb"]
    elif dtype == torch.uint8 != pixels.dtype and not space.encoded:  # linear values would band
        curved = replace(space, name=f"{space.name} with the sRGB curve", encoded=True)
        pixels, space = convert(pixels, space, curved), curved
    metadata, curves = _tagged(source, name, space, dtype)
    planes = list(_quantize(pixels, dtype, curves))
    alpha = like.alpha if alpha is None and like else alpha
    if alpha is not None:
        if alpha.shape[-2:] != pixels.shape[-2:] or alpha.numel() != pixels[0].numel():
            raise ValueError(
                f"alpha must have shape {tuple(pixels.shape[-2:])}; got {tuple(alpha.shape)}"
            )
        plane = _quantize(alpha.detach().cpu().reshape(1, *alpha.shape[-2:]), dtype)[0]
        if name not in ("jpeg", "bmp"):
            planes.append(plane)
        elif (plane != 255).any():
            raise ValueError(f"{name.upper()} cannot hold transparency; write PNG, TIFF or WebP")
    array = np.stack([exif.turn(p, source.orientation, back=True) for p in planes], axis=-1)
    return CODECS[name].encode(np.ascontiguousarray(array), metadata, quality)


def _depth(
    name: str, bits: int | None, stored: torch.dtype | None, given: torch.dtype
) -> torch.dtype:
    allowed = depths(name)
    if bits is None:
        if stored is not None and name == "tiff":
            return stored
        bits = 8 if (stored or given) == torch.uint8 else min(16, max(allowed))
    if bits not in allowed:
        raise ValueError(
            f"bits must be {' or '.join(map(str, allowed))} for {name.upper()}; got {bits}. "
            "PNG holds 16, and TIFF 16 or 32"
        )
    return _DEPTHS[bits]


def _tagged(
    source: Metadata, name: str, space: ColorSpace, dtype: torch.dtype
) -> tuple[Metadata, np.ndarray | None]:
    """The new file's metadata, and the curves to undo if it keeps a profile that has its own."""
    blocks = source.blocks if source.format == name else ()
    metadata = replace(source, format=name, blocks=blocks)
    encoding = icc.parse(source.profile) if source.profile else None
    if encoding and encoding.space == space:
        return metadata, encoding.curves
    # An untagged file is read as sRGB, or as linear if it is float, unless its EXIF disagrees.
    implied = space == SPACES["linear" if dtype.is_floating_point else "srgb"]
    untagged = implied and not exif.declares_adobe_rgb(exif.parse(source.exif))
    kept = tuple(b for b in blocks if b[0] not in COLOR_CHUNKS or (untagged and b[0] == b"sRGB"))
    return replace(metadata, profile=None if untagged else icc.for_space(space), blocks=kept), None


def _quantize(pixels: Tensor, dtype: torch.dtype, curves: np.ndarray | None = None) -> np.ndarray:
    if pixels.dtype == dtype and curves is None:
        return pixels.numpy()
    if curves is not None and pixels.dtype in WHITE_CODE:
        codes = torch.linspace(0, 1, int(WHITE_CODE[pixels.dtype]) + 1).expand(3, 1, -1)
        tables = _quantize(codes, dtype, curves)[:, 0]
        return np.stack([table[plane] for table, plane in zip(tables, pixels.numpy(), strict=True)])
    result = torch.empty(pixels.shape, dtype=dtype)
    for rows in bands(pixels):
        values = to_float(pixels[:, rows])
        if curves is not None:
            pairs = zip(values.numpy(), curves, strict=True)
            values = torch.from_numpy(np.stack([np.interp(v, c, icc.CODES) for v, c in pairs]))
        result[:, rows] = from_float(values, dtype)
    return result.numpy()
