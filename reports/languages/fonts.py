"""The font for Japanese, which is installed with looprig: Noto Sans CJK JP, under the SIL Open Font License."""

from importlib.resources import files
from pathlib import Path

FAMILY = "Noto Sans CJK JP"


def font_files() -> list[Path]:
    """Regular and bold, each in a folder of its own."""
    return [
        Path(str(files(f"noto_cjk_sans_jp_{weight.lower()}") / f"NotoSansCJKjp-{weight}.otf"))
        for weight in ("Regular", "Bold")
    ]
