"""Pictures as PNG files that carry dpty's mark."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from PIL.Image import Image
from PIL.PngImagePlugin import PngInfo

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNATURE = "dpty picture"


def png(drawing: Figure | Image) -> bytes:
    file, info = io.BytesIO(), PngInfo()
    info.add_text("Software", SIGNATURE)
    if isinstance(drawing, Image):
        drawing.save(file, "png", pnginfo=info, compress_level=1)
    else:
        drawing.savefig(file, format="png", dpi="figure", pil_kwargs={"pnginfo": info, "compress_level": 2})
    return file.getvalue()
