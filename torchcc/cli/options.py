"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

_FILES, _RUN = "Files", "Run"

Input = Annotated[Path, typer.Argument(metavar="INPUT", help="An image, a video or a folder.")]
Output = Annotated[Path, typer.Argument(metavar="OUTPUT", help="A file, or a folder to mirror it.")]

Estimator = Annotated[str, typer.Option(metavar="NAME", help="How to find the light.")]
Weights = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Weights for a trained estimator.")
]
Space = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="What stored values mean, whatever the file says: srgb, linear, display-p3, xyz or "
        "camera. RAW files keep their own.",
        rich_help_panel=_FILES,
    ),
]
Bayer = Annotated[
    str | None,
    typer.Option(
        metavar="PATTERN",
        help="Read gray files as Bayer frames: RGGB, BGGR, GRBG or GBRG. RGGB:64:4095 gives black "
        "and white too.",
        rich_help_panel=_FILES,
    ),
]
White = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=65535,
        help="The code of white in 16-bit files that hold fewer bits, such as 4095.",
        rich_help_panel=_FILES,
    ),
]
FrameSize = Annotated[
    str | None,
    typer.Option(
        metavar="WxH", help="The size of .raw dumps with no header.", rich_help_panel=_FILES
    ),
]
RawFormat = Annotated[
    str,
    typer.Option(
        metavar="SUFFIX", help="What RAW becomes: tif, png, jpg or webp.", rich_help_panel=_FILES
    ),
]
Bits = Annotated[
    int | None,
    typer.Option(
        help="8, 16, or 32 for float TIFF; by default the input's.", rich_help_panel=_FILES
    ),
]
Quality = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=100,
        help="For lossy formats; by default a JPEG keeps its own.",
        rich_help_panel=_FILES,
    ),
]
Copy = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PATTERN",
        help="Images to copy unchanged, besides the masks that are found: a folder's name or a "
        "pattern like '*_mask.png'. Repeat it for more.",
        rich_help_panel=_FILES,
    ),
]
Correct = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PATTERN",
        help="RGB images to correct even if they look like masks; '*' for all.",
        rich_help_panel=_FILES,
    ),
]
MaxPixels = Annotated[
    int, typer.Option(min=1, help="Refuse larger images before decoding.", rich_help_panel=_FILES)
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace existing outputs.", rich_help_panel=_RUN)
]
DryRun = Annotated[
    bool,
    typer.Option(
        "--dry-run",
        help="Say what would be corrected, copied and refused. Only --report is written.",
        rich_help_panel=_RUN,
    ),
]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Processes; by default one a core.", rich_help_panel=_RUN)
]
Report = Annotated[
    Path | None,
    typer.Option(metavar="FILE.html", help="Write a page about the run.", rich_help_panel=_RUN),
]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", help="Print failures only.", rich_help_panel=_RUN)
]
Force = Annotated[
    bool,
    typer.Option(
        "--force", help="Write a result that is held back by default.", rich_help_panel=_RUN
    ),
]
Skip = Annotated[
    list[int] | None,
    typer.Option(min=1, help="A patch to leave out, by number. Repeat it for more."),
]
