"""Reading a task's input: the photograph to correct, or why there is none."""

from __future__ import annotations

from pathlib import Path

from torchcc.core.checks import is_out_of_memory
from torchcc.dataset.options import FileOptions
from torchcc.dataset.plan import Task
from torchcc.io.annotations.content import annotation_kind
from torchcc.io.annotations.layout import Evidence
from torchcc.io.image import ImageFile, NotAPhotographError, UnreadFormatError, bayer_hint

THERMAL = "a thermal image, whose colours stand for temperatures"


_BY_PLACE = "an annotation, by its place in the data set"


def photograph(
    task: Task, source: Path, options: FileOptions, takes_gray: bool = False
) -> ImageFile | str:
    """The image of a task, or the reason why it is copied and not corrected."""
    if task.reason or task.evidence == Evidence.CERTAIN:
        return task.reason or _BY_PLACE
    try:
        image = options.read(source, quietly=True)
    except NotAPhotographError as error:
        return f"not a photograph: {cause_of(error, source)}"
    except UnreadFormatError as error:
        # Renderers store depth and flow as OpenEXR.
        needed = Evidence.SUSPECTED if source.suffix.lower() == ".exr" else Evidence.PAIRED
        if task.evidence >= needed:
            return _BY_PLACE
        pattern = f"*{source.suffix}" if source.suffix else source.name
        raise ValueError(f"{error}, or pass --copy '{pattern}' to copy it uncorrected") from None
    if task.name != task.output:
        return image
    if image.metadata.thermal and not task.is_forced:
        return THERMAL
    if image.metadata.mosaic:
        return _BY_PLACE if task.evidence >= Evidence.PAIRED and not task.is_forced else image
    # A gray photograph has no colour to correct, but its light can change. Depth has 16 bits.
    is_unsuspected = task.evidence == Evidence.NONE or image.metadata.lossy or task.is_forced
    takes_gray = takes_gray and is_unsuspected and not bayer_hint(image)
    takes_gray &= image.metadata.dtype.itemsize == 1 or task.is_forced or bool(options.white)
    if image.metadata.mode == "palette" or (image.metadata.mode == "gray" and not takes_gray):
        return f"a {image.metadata.mode} image, which may be a mask{bayer_hint(image)}"
    return image if task.is_forced else annotation_kind(image, task.evidence) or image


def cause_of(error: Exception, source: Path) -> str:
    """Why a file failed, without its path."""
    if isinstance(error, OSError) and error.strerror:
        side = "read it" if error.filename == str(source) else "write its output"
        return f"cannot {side}: {error.strerror}"
    if is_out_of_memory(error):
        return "there is not enough memory; use fewer --workers, or split the image"
    if isinstance(error, (ValueError, TypeError)):
        return str(error).removeprefix(f"{source}: ")
    return f"{type(error).__name__}: {error}"
