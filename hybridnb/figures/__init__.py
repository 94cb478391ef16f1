"""The notebooks' plumbing: one style, sliders, and the drawings that are not the mathematics."""

from importlib import import_module
from pathlib import Path
from typing import Any

from hybridnb.figures._schematics import schematic
from hybridnb.figures._sliders import Slider, explore
from hybridnb.figures._style import COLOURS, STATE_COLOURS, use_style

__all__ = ["COLOURS", "STATE_COLOURS", "Slider", "explore", "schematic", "use_style"]


def __getattr__(name: str) -> Any:
    for file in Path(__file__).parent.glob("_[a-z]*.py"):
        if f"\ndef {name}(" in file.read_text(encoding="utf-8"):
            return getattr(import_module(f"{__name__}.{file.stem}"), name)
    raise AttributeError(f"module 'hybridnb.figures' has no attribute {name!r}")
