"""Draws what a terminal shows as a PNG."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from .terminal import Terminal

Colour = tuple[int, ...]

FONTS = Path(matplotlib.get_data_path()) / "fonts/ttf"
CELL_WIDTH, CELL_HEIGHT, FONT_SIZE, MARGIN = 15, 32, 25, 24
BACKGROUND, FOREGROUND = (22, 25, 31), (214, 219, 227)
COLOURS = {1: (244, 112, 112), 2: (133, 204, 128), 3: (233, 193, 104), 6: (97, 195, 217)}
BARS = "▁▂▃▄▅▆▇█"


@dataclass(frozen=True)
class Pen:
    colour: Colour = FOREGROUND
    #: Of ECMA-48's: 1 is bold, 2 faint, 4 underlined and 7 reversed.
    modes: frozenset[int] = frozenset()

    def after(self, sequence: str) -> "Pen":
        pen = self
        for code in map(int, re.sub(r"38;5;(\d)\b", r"3\1", sequence or "0").split(";")):
            if code == 0:
                pen = Pen()
            elif code < 10:
                pen = replace(pen, modes=pen.modes | {code})
            elif code < 30:
                pen = replace(pen, modes=pen.modes - ({1, 2} if code == 22 else {code - 20}))
            elif code < 40:
                pen = replace(pen, colour=COLOURS.get(code - 30, FOREGROUND))
        return pen

    def ink_and_paper(self) -> tuple[Colour, Colour]:
        ink = self.colour
        if 2 in self.modes:
            ink = tuple((one + other) // 2 + 10 for one, other in zip(ink, BACKGROUND, strict=True))
        return (BACKGROUND, ink) if 7 in self.modes else (ink, BACKGROUND)


def cells(terminal: Terminal) -> Iterator[tuple[int, int, str, Pen]]:
    pen = Pen()
    for row, line in enumerate(terminal.tmux("capture-pane", "-peN").splitlines()):
        column = 0
        for sequence, character in re.findall(r"\x1b\[([\d;]*)m|(.)", line):
            if character:
                yield column, row, character, pen
                column += 1
            else:
                pen = pen.after(sequence)


def save(terminal: Terminal, path: Path) -> None:
    columns, rows = int(terminal.ask("pane_width")), int(terminal.ask("pane_height"))
    size = (columns * CELL_WIDTH + 2 * MARGIN, rows * CELL_HEIGHT + 2 * MARGIN)
    image = Image.new("RGB", size, BACKGROUND)
    draw = ImageDraw.Draw(image)
    names = ("DejaVuSansMono.ttf", "DejaVuSansMono-Bold.ttf")
    fonts = [ImageFont.truetype(FONTS / name, FONT_SIZE) for name in names]
    for column, row, character, pen in cells(terminal):
        left, top = MARGIN + column * CELL_WIDTH, MARGIN + row * CELL_HEIGHT
        right, bottom = left + CELL_WIDTH - 1, top + CELL_HEIGHT - 1
        ink, paper = pen.ink_and_paper()
        draw.rectangle((left, top, right, bottom), paper)
        if character in BARS:
            height = (BARS.index(character) + 1) * (CELL_HEIGHT - 6) // len(BARS)
            draw.rectangle((left, bottom - 2 - height, right, bottom - 3), ink)
        else:
            draw.text((left, top + 1), character, ink, fonts[1 in pen.modes])
        if 4 in pen.modes:
            draw.line((left, bottom, right, bottom), ink)
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path)
