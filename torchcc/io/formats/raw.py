"""Camera RAW through LibRaw, as linear sensor values with no white balance."""

import contextlib
import ctypes
import multiprocessing
import os
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import torch

from torchcc.core.spaces import D65, SPACES, ColorSpace
from torchcc.io import exif, formats
from torchcc.io.formats.opcodes import apply_gain_maps, read_opcodes, remarks_on
from torchcc.io.image import ImageFile, Metadata, check_size

_IMPORTED_IN = os.getpid()
_WHITE = 65535
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, by LibRaw's flip
_SRGB_FROM_XYZ = np.array(SPACES["linear"].from_xyz)


def read_raw(file: BinaryIO, max_pixels: int) -> ImageFile:
    """Demosaic a RAW file: no black level, clipping at 65535, upright, cropped as in the camera."""
    import rawpy

    opcodes = read_opcodes(file) if formats.from_signature(file) == "tiff" else []
    file.seek(0)
    try:
        with _safe_after_fork(rawpy), rawpy.RawPy() as raw:
            raw.open_buffer(file)
            check_size(raw.sizes.raw_width, raw.sizes.raw_height, max_pixels)
            sizes = raw.sizes
            array = raw.postprocess(
                output_color=rawpy.ColorSpace.raw,
                gamma=(1, 1),
                no_auto_bright=True,
                output_bps=16,
                user_wb=[1, 1, 1, 1],
                adjust_maximum_thr=0,
            )
            if opcodes:
                stored = exif.turn(array, _ORIENTATIONS[sizes.flip], back=True)
                apply_gain_maps(stored, opcodes, _channels_of_sites(raw))
            array, colors = _cropped(array, sizes), array.shape[-1]
            from_xyz, light = _camera_matrix(raw, colors), _as_shot(raw, colors)
    except rawpy.LibRawError as error:
        cause = error.args[0] if error.args else type(error).__name__
        cause = cause.decode(errors="replace") if isinstance(cause, bytes) else cause
        raise ValueError(
            f"the RAW file is damaged, or from a camera that LibRaw does not know ({cause}). A "
            "dump with no header needs its size, as frame_size (--frame-size)"
        ) from None
    if not array.any():
        raise ValueError("every pixel of this RAW file is zero: it holds no picture")
    if colors == 1:
        array, space, light = array.repeat(3, axis=-1), SPACES["linear"], None
    elif colors == 4:
        array, space, light = _three_colors(array, from_xyz, light)
    else:
        space = SPACES["camera"] if from_xyz is None else ColorSpace.from_camera(from_xyz)
    return ImageFile(
        torch.from_numpy(np.ascontiguousarray(array.transpose(2, 0, 1))),
        space,
        as_shot=None if light is None else torch.tensor(light / np.linalg.norm(light)).float(),
        metadata=Metadata("raw", dtype=torch.uint16, exif=_exif(file), remarks=remarks_on(opcodes)),
    )


def _channels_of_sites(raw: Any) -> np.ndarray | None:
    """Which channel each site of a mosaic records. LibRaw gives a second green its own number."""
    if raw.raw_pattern is None:
        return None
    sites = raw.raw_colors_visible
    return sites if raw.num_colors == 4 else np.where(sites == 3, 1, sites) % raw.num_colors


def _cropped(array: np.ndarray, sizes: Any) -> np.ndarray:
    """The part of LibRaw's upright picture that the file names as the photograph."""
    stored = exif.turn(array, _ORIENTATIONS[sizes.flip], back=True)
    # The crop is in sensor coordinates, which fail where LibRaw has stretched or slanted the grid.
    if stored.shape[:2] != (sizes.height, sizes.width) or not sizes.crop_width * sizes.crop_height:
        return array
    top = max(0, sizes.crop_top_margin - sizes.top_margin)
    left = max(0, sizes.crop_left_margin - sizes.left_margin)
    part = stored[top : top + sizes.crop_height, left : left + sizes.crop_width]
    return exif.turn(part, _ORIENTATIONS[sizes.flip]) if part.size else array


def _camera_matrix(raw: Any, colors: int) -> np.ndarray | None:
    """XYZ to camera: from LibRaw's table of models, or else from the file's own matrix."""
    if colors < 3:
        return None
    matrix = raw.rgb_xyz_matrix[:colors].astype(np.float64)
    if not matrix.any():
        # This one leads from values already balanced for daylight to linear sRGB.
        to_srgb = raw.color_matrix[:, :colors].astype(np.float64)
        gains = np.array(raw.daylight_whitebalance[:colors])
        if not (np.isfinite(to_srgb).all() and (gains > 0).all()):
            return None
        matrix = np.linalg.pinv(to_srgb) @ _SRGB_FROM_XYZ / gains[:, None]
    usable = np.isfinite(matrix).all() and (matrix @ D65 > 0).all()
    return matrix if usable and np.linalg.matrix_rank(matrix, tol=1e-4) == 3 else None


def _as_shot(raw: Any, colors: int) -> np.ndarray | None:
    gains = np.array(raw.camera_whitebalance[:colors], dtype=np.float64)
    return 1 / gains if np.isfinite(gains).all() and (gains > 0).all() else None


def _three_colors(
    array: np.ndarray, from_xyz: np.ndarray | None, light: np.ndarray | None
) -> tuple[np.ndarray, ColorSpace, np.ndarray | None]:
    """A four-colour sensor's values as those of a camera with sRGB's primaries."""
    if from_xyz is None:
        raise ValueError("this four-colour sensor has no colour matrix, so it has no RGB values")
    # Each colour's daylight response is made 1, so that all four weigh alike in the fit.
    daylight = from_xyz @ D65
    matrix = _SRGB_FROM_XYZ @ np.linalg.pinv(from_xyz / daylight[:, None]) / daylight
    # Cut at the brightest neutral, or a highlight that clipped in one colour takes a false hue.
    ceiling = daylight if light is None else light
    ceiling = ceiling / ceiling.max()
    matrix /= (matrix @ ceiling).max()
    mixed = np.minimum(array, (ceiling * _WHITE).astype(np.float32)) @ matrix.T.astype(np.float32)
    return (
        mixed.round().clip(0, _WHITE).astype(np.uint16),
        ColorSpace("four-colour camera", SPACES["linear"].to_xyz, is_camera=True),
        None if light is None else matrix @ light,
    )


def _exif(file: BinaryIO) -> bytes | None:
    """The file's own tags if it is built like a TIFF, or else those of its JPEG preview."""
    import rawpy

    if formats.from_signature(file) == "tiff":
        return exif.from_tiff(file, exif.RAW_TAGS)
    file.seek(0)
    # Opened anew: rawpy frees its buffer once it has unpacked, and would then read freed memory.
    with contextlib.suppress(rawpy.LibRawError), rawpy.RawPy() as raw:
        raw.open_buffer(file)
        preview = raw.extract_thumb().data
        if isinstance(preview, bytes):
            block = preview[: 2**17].partition(exif.PREFIX)[2]
            return exif.rebuild(exif.parse(block), exif.RAW_TAGS)
    return None


@contextlib.contextmanager
def _safe_after_fork(rawpy: Any) -> Iterator[None]:
    """Keep LibRaw to one thread in a child process.

    A fork does not copy OpenMP's threads, so a child that asks for them waits for ever. LibRaw
    uses rawpy's runtime or torch's, whichever was imported first, so both are told.
    """
    is_child = os.getpid() != _IMPORTED_IN or multiprocessing.parent_process() is not None
    with contextlib.ExitStack() as restore:
        for library in (rawpy._rawpy.__file__, None) if is_child and os.name == "posix" else ():
            with contextlib.suppress(OSError, AttributeError):  # a build without OpenMP
                runtime = ctypes.CDLL(library)
                restore.callback(runtime.omp_set_num_threads, runtime.omp_get_max_threads())
                runtime.omp_set_num_threads(1)
        yield
