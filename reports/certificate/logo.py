"""The maker's logo. Each record keeps a small copy, so that a certificate needs nothing but its record."""

import base64
import io
import warnings
from pathlib import Path

from reports import disk
from reports.errors import NotUsable

LARGEST_MB = 5
MOST_PIXELS = 25_000_000
_BOX_MM = (36, 14)
_BOX_PIXELS = (425, 165)  # 300 dpi


def read(path: Path) -> str:
    """A PNG or JPEG file as `Site.logo` holds it. Raises NotUsable."""
    try:
        return base64.b64encode(_reduced(disk.read_given(path, "logo", LARGEST_MB))[0]).decode("ascii")
    except ValueError as error:
        raise NotUsable(f"{path} {error}.") from None


def printed(stored: str) -> tuple[bytes, float]:
    """The PNG, and its width on the page in mm. A logo that cannot be read is left out: it decides nothing."""
    try:
        png, (width, height) = _reduced(base64.b64decode(stored))
    except ValueError:
        return b"", 0.0
    return png, min(_BOX_MM[0], _BOX_MM[1] * width / height)


def _reduced(data: bytes) -> tuple[bytes, tuple[int, int]]:
    """On white, in 256 colours, and without the file's metadata."""
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            given = Image.open(io.BytesIO(data), formats=("PNG", "JPEG"))
            if given.width * given.height > MOST_PIXELS:
                raise Image.DecompressionBombError
            picture = ImageOps.exif_transpose(given).convert("RGBA")
        except Image.DecompressionBombError:
            raise ValueError(f"has over {MOST_PIXELS:,} pixels. Make it smaller") from None
        except Exception:  # a damaged picture can make its decoder raise nearly anything
            raise ValueError("is not a whole PNG or JPEG picture. Save it as one") from None
    picture.thumbnail(_BOX_PIXELS)
    flat = Image.new("RGB", picture.size, "white")
    flat.paste(picture, mask=picture)
    png = io.BytesIO()
    flat.quantize().save(png, "PNG")
    return png.getvalue(), flat.size
