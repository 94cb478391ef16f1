"""One look for every figure. The hues are Okabe and Ito's, which colour-blind readers can tell apart."""

from types import MappingProxyType

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.axes import Axes

_BLUE, _ORANGE, _GREEN, _RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
_PINK, _SKY, _GREY = "#CC79A7", "#56B4E9", "#777777"

COLOURS = MappingProxyType(
    {
        "exact": _BLUE,  # sample paths of the model itself
        "theory": "#000000",  # closed forms, and Λ
        "density": _RED,  # the Chapman–Kolmogorov equation and its backward form
        "langevin": _ORANGE,
        "qss": _GREEN,
        "mean_field": _GREY,
        "path_integral": _PINK,
        "least_action": _PINK,  # and the asymptotic escape time
        "spin": _SKY,  # the spin family, where it differs from the simplex
        "master": _SKY,
        "expansion": _ORANGE,
    }
)
STATE_COLOURS = (_ORANGE, _SKY, _GREEN, _PINK, _RED, _BLUE)


def use_style() -> None:
    """Give all later Matplotlib figures the style of the notebooks."""
    mpl.rcParams.update(
        {
            "figure.figsize": (7, 3.2),
            "figure.dpi": 100,
            "figure.constrained_layout.use": True,
            "font.size": 10,
            "axes.titlesize": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.prop_cycle": mpl.rcsetup.cycler(color=[_BLUE, _ORANGE, _GREEN, _RED, _PINK, _SKY, _GREY]),
            "lines.linewidth": 1.6,
            "legend.frameon": False,
            "image.cmap": "cividis",
        }
    )


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes that the user gave, or those of a new figure."""
    return plt.subplots()[1] if ax is None else ax
