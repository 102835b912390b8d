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
from torchcc.io import exif, formats, icc, nodata
from torchcc.io.atomic import write_atomic
from torchcc.io.formats.png import COLOR_CHUNKS
from torchcc.io.image import ImageFile, Metadata
from torchcc.io.reading import CODECS

_DEPTHS = {8: torch.uint8, 16: torch.uint16, 32: torch.float32}


def write_image(
    path: str | os.PathLike[str],
    pixels: Tensor,
    *,
    space: Space | None = None,
    bits: int | None = None,
    alpha: Tensor | None = None,
    like: ImageFile | None = None,
    quality: int | None = None,
) -> None:
    """Write an image, atomically, in the format of its suffix: JPEG, PNG, TIFF, WebP or another.

    Args:
        path: The file, which is replaced if it exists.
        pixels: ``(3, H, W)``, upright: uint8, uint16, or float with white at 1.
        space: What the values mean; it is embedded as a colour profile. By default the space of
            ``like``, or sRGB.
        bits: 8, 16 or 32 (float TIFF). By default the depth of ``like``, or else 8 for uint8 and
            16 for the rest, as far as the format allows.
        alpha: ``(H, W)``. By default that of ``like``. JPEG and PPM cannot hold it.
        like: The file that the pixels came from. Its EXIF, XMP, profile and further bands are
            kept, and in its own format all else that it holds. The pixels are turned back to its
            stored grid, so its orientation stays right.
        quality: For lossy formats, 1 to 100. By default a JPEG is compressed as ``like`` was, if
            that is a JPEG too, or else at 95.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/a.tif", torch.rand(3, 4, 6), space="linear", bits=16)
    """
    name = format_of(Path(path))
    like = like and replace(like, metadata=replace(like.metadata, planar=False))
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
    return formats.WRITTEN[name].depths


def encode_image(
    name: str,
    pixels: Tensor,
    *,
    space: Space | None = None,
    bits: int | None = None,
    alpha: Tensor | None = None,
    like: ImageFile | None = None,
    quality: int | None = None,
) -> bytes:
    """The bytes that :func:`write_image` writes for the format ``name``.

    Here alone a TIFF stays planar if ``like`` was, since a data set's loader expects that shape.
    """
    space = get_space(space or (like.space if like else "srgb"))
    # A map's reserved value would be taken for a wrong range.
    pixels = check_image(pixels, space if like is None or like.holes is None else None, "pixels")
    pixels = pixels.detach().cpu()
    if pixels.ndim != 3:
        raise ValueError(f"pixels must be one image, (3, H, W); got shape {tuple(pixels.shape)}")
    if quality is not None:
        check_number("quality", quality, 1, 100)
    holds, source = formats.WRITTEN[name], like.metadata if like else Metadata("")
    dtype = _depth(name, bits, like.metadata.dtype if like else None, pixels.dtype)
    if bits is not None:
        source = replace(source, white=None)
    if not holds.exif:  # with no place for an orientation, it is written upright
        source = replace(source, exif=None, xmp=None, orientation=1)
    if not holds.profile:
        source = replace(source, profile=None)
        # Deep files are often linear by agreement, and stay in the space they were read as.
        is_agreed = like and (like.space, source.format) == (space, name) and dtype != torch.uint8
        if space.to_xyz and space != SPACES["srgb"] and not is_agreed:
            pixels, space = convert(pixels, space, "srgb"), SPACES["srgb"]
    elif dtype == torch.uint8 != pixels.dtype and not space.encoded:  # linear values would band
        curved = replace(space, name=f"{space.name} with the sRGB curve", encoded=True)
        pixels, space = convert(pixels, space, curved), curved
    metadata, curves = _tagged(source, name, space, dtype)
    alpha = like.alpha if alpha is None and like else alpha
    further = like.bands if like else None
    planes = [
        *_quantize(pixels, dtype, curves),
        *_alpha_planes(alpha, pixels.shape[1:], dtype, holds),
        *_band_planes(further, pixels.shape[1:], dtype, holds),
    ]
    metadata = replace(metadata, bands=0 if further is None else len(further))
    if like and name == "tiff":
        planes, metadata = _with_holes(planes, metadata, like, dtype)
        if metadata.layout.has_mask and alpha is not like.alpha:  # it may have more than two levels
            metadata = replace(metadata, layout=metadata.layout._replace(has_mask=False))
    array = np.stack([exif.turn(p, source.orientation, back=True) for p in planes], axis=-1)
    return CODECS[name].encode(np.ascontiguousarray(array), metadata, quality)


def _with_holes(
    planes: list[np.ndarray], metadata: Metadata, like: ImageFile, dtype: torch.dtype
) -> tuple[list[np.ndarray], Metadata]:
    """The planes with the source's nodata value, at their own depth, in its holes alone."""
    if like.holes is None or metadata.nodata is None or like.holes.shape[1:] != planes[0].shape:
        return planes, metadata
    stored = torch.tensor([[[metadata.nodata]]], dtype=torch.float64).to(like.metadata.dtype)
    value = float(_quantize(stored, dtype).item())
    holes = dict(enumerate(like.holes.numpy()))
    if like.bands is not None:
        further = nodata.holes_in(like.bands.numpy(), metadata.nodata)
        holes.update(enumerate(further, len(planes) - len(further)))
    planes = [nodata.reserve(x, holes[i], value) if i in holes else x for i, x in enumerate(planes)]
    return planes, replace(metadata, nodata=value)


def _alpha_planes(
    alpha: Tensor | None, size: torch.Size, dtype: torch.dtype, holds: formats.Format
) -> list[np.ndarray]:
    if alpha is None:
        return []
    if alpha.shape[-2:] != size or alpha.numel() != size.numel():
        raise ValueError(f"alpha must have shape {tuple(size)}; got {tuple(alpha.shape)}")
    plane = _quantize(alpha.detach().cpu().reshape(1, *size), dtype)[0]
    if not holds.alpha and (plane != WHITE_CODE[dtype]).any():
        raise ValueError(f"{holds.label} cannot hold transparency; write PNG, TIFF or WebP")
    return [plane] if holds.alpha else []


def _band_planes(
    further: Tensor | None, size: torch.Size, dtype: torch.dtype, holds: formats.Format
) -> list[np.ndarray]:
    if further is None:
        return []
    if not holds.bands:
        raise ValueError(f"{holds.label} cannot hold further bands, such as infrared; write TIFF")
    if further.shape[1:] != size:
        raise ValueError(
            f"pixels must have the size of like's further bands, {tuple(further.shape[1:])}; "
            f"got {tuple(size)}"
        )
    return list(_quantize(further, dtype))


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
            f"bits must be {' or '.join(map(str, allowed))} for {formats.WRITTEN[name].label}; "
            f"got {bits}. PNG holds 16, and TIFF 16 or 32"
        )
    return _DEPTHS[bits]


def _tagged(
    source: Metadata, name: str, space: ColorSpace, dtype: torch.dtype
) -> tuple[Metadata, np.ndarray | None]:
    """The new file's metadata, and the curves to undo if it keeps a profile that has its own."""
    metadata = source
    if source.format != name:
        lossless = name in ("jp2", "j2k")
        metadata = replace(source, format=name, white=None, lossless=lossless)
        metadata = replace(metadata, blocks=(), trailer=b"", container=b"")
    blocks = metadata.blocks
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
