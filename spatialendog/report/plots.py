"""Plots that every model has. matplotlib is imported on first use."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, Sparse
from spatialendog.checks import known_options
from spatialendog.exceptions import OptionError
from spatialendog.report.comparison import body
from spatialendog.report.comparison.compare import listed_fits, ordered_names
from spatialendog.report.comparison.fits import column
from spatialendog.report.markup import plain
from spatialendog.report.row_names import Labels, Patterns

_MARKERS = "osD^vP<>"
GUIDE = {"color": "0.6", "linewidth": 0.8, "zorder": 0}  #: the style of reference lines


def pyplot() -> Any:
    """``matplotlib.pyplot``, or an error that says how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return plt


def axes(ax: Any, size: tuple[float, float] = (6, 4)) -> Any:
    """``ax``, or the axes of a new figure."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(name: str) -> str:
    """A name that matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def labeller(labels: Mapping[str, str] | None) -> Callable[[str], str]:
    """From a name, or one of a plot's own texts, to what the plot shows in its place."""
    label = Labels(labels)
    return lambda name: literal(plain(label(name)))


def relabelled(ax: Any, labels: Mapping[str, str] | None) -> Any:
    """The figure of ``ax``, with the texts that ``labels`` names replaced on axes and legend."""
    label = Labels(labels)
    legend = ax.get_legend()
    for text in [ax.xaxis.label, ax.yaxis.label, *(legend.get_texts() if legend else ())]:
        old = text.get_text().replace(r"\$", "$")
        if (new := label(old)) != old:
            text.set_text(literal(plain(new)))
    return ax.figure


def moran_scatter(
    resid: Array, matrix: Sparse, ax: Any, labels: Mapping[str, str] | None = None
) -> Any:
    """Plot standardised residuals against their spatial lag, and return the figure.

    Parameters
    ----------
    resid : array of shape (n,)
    matrix : sparse matrix of shape (n, n)
        W.
    ax : matplotlib Axes or None
    labels : dict, optional
    """
    ax = axes(ax, (5, 4.5))
    z = (resid - resid.mean()) / resid.std()
    lag = matrix @ z
    slope = z @ lag / len(z)
    many = len(z) > 2000
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.scatter(z, lag, s=4 if many else 16, alpha=0.3 if many else 0.7, lw=0, rasterized=many)
    ends = np.array([z.min(), z.max()])
    label = f"Moran's I = {slope * len(z) / matrix.sum():.3f}"
    ax.plot(ends, lag.mean() + slope * ends, color="C3", label=label)
    ax.set(xlabel="standardised residual", ylabel="its spatial lag")
    ax.legend(frameon=False)
    return relabelled(ax, labels)


def signed_map(values: Array, shapes: Any, label: str, ax: Any) -> Any:
    """Map values in colours that are centred on zero, and return the figure.

    Parameters
    ----------
    values : array of shape (n,)
    shapes : GeoSeries, or coordinates of shape (n, 2)
    label : str
        For the colour bar.
    ax : matplotlib Axes or None
    """
    reach = np.abs(values).max() or 1.0
    return _map(values, shapes, label, ax, "RdBu_r", (-reach, reach))


def value_map(values: Array, shapes: Any, label: str, ax: Any) -> Any:
    """As ``signed_map``; but values of one sign take one hue, which spans their range."""
    low = values.min()
    high = values.max()
    if low < 0 < high or high - low <= 1e-9 * abs(high):  # rounding must not look like a pattern
        return signed_map(values, shapes, label, ax)
    return _map(values, shapes, label, ax, "Reds" if high > 0 else "Blues_r", (low, high))


def _map(
    values: Array, shapes: Any, label: str, ax: Any, palette: str, limits: tuple[float, float]
) -> Any:
    ax = axes(ax, (6, 5))
    many = len(values) > 5000  # outlines would hide the colours
    style = {"cmap": palette, "vmin": limits[0], "vmax": limits[1], "rasterized": many}
    style |= {"edgecolor": "0.5", "linewidth": 0 if many else 0.3}
    if hasattr(shapes, "geom_type"):
        shapes.to_frame("geometry").plot(values, ax=ax, **style)
    else:
        ax.scatter(*np.asarray(shapes, dtype=float).T, c=values, s=2 if many else 18, **style)
        ax.set_aspect("equal")
    colours = pyplot().cm.ScalarMappable(pyplot().Normalize(*limits), palette)
    ax.figure.colorbar(colours, ax=ax, label=label, shrink=0.7)
    ax.set_axis_off()
    return ax.figure


def event_plot(
    frame: pd.DataFrame, response: str, alpha: float, labels: Mapping[str, str] | None, ax: Any
) -> Any:
    """Draw the frame of ``event_study``, a series for each effect, and return the figure."""
    label = labeller(labels)
    ax = axes(ax, (7, 4))
    normalised = frame.attrs["normalised"]
    time = frame.index.names[1]
    effects = frame.index.unique(0)
    periods = frame.index.unique(1)
    spacing = np.diff(periods).min()
    ax.axhline(0, **GUIDE)
    for period in normalised:
        ax.axvline(period, linestyle=":", **GUIDE)
    for i, effect in enumerate(effects):
        rows = frame.loc[effect]
        places = periods.to_numpy() + 0.4 * spacing * ((i + 0.5) / len(effects) - 0.5)
        ax.vlines(places, rows["lower"], rows["upper"], color=f"C{i}")
        marker = _MARKERS[i % len(_MARKERS)]
        ax.plot(places, rows["estimate"], marker, color=f"C{i}", ms=5, label=label(effect))
    ax.set_xticks(periods[:: len(periods) // 13 + 1])
    kind = "impact on" if "direct" in effects else "coefficient for"
    held = "reference" if len(normalised) == 1 else "held at zero"
    ax.set_xlabel(f"{label(time)} ({held}: {', '.join(map(str, normalised))})")
    ax.set_ylabel(f"{kind} {label(response)}, with {100 * (1 - alpha):g}% interval")
    # Above the axes, where it hides no interval.
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(effects))
    if frame.attrs["term"] != time:
        ax.get_legend().set_title(label(frame.attrs["term"]))
    return ax.figure


@known_options
def plot_coefficients(
    results: Sequence[Any],
    *,
    model_names: Sequence[str] | None = None,
    params: Patterns | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw estimates and intervals from several fits, OLS included; returns the figure.

    Parameters
    ----------
    results : list of fitted models
    model_names : list of str, optional
        The legend; the models' names by default.
    params : list of str, optional
        The parameters to show, given as to ``summary_col``'s ``keep``; all but the
        intercept by default.
    labels : dict, optional
        New texts for the parameters, as in ``summary_col``. Names with one label share a row.
    alpha : float
        The intervals have level ``1 - alpha``.
    ax : matplotlib axes, optional
    """
    fits, keys = listed_fits(results)
    model_names = model_names or keys or [column(fit).text("Model") for fit in fits]
    if len(model_names) != len(fits):
        raise OptionError(f"model_names needs {len(fits)} names, one for each fit.")
    columns = [column(fit) for fit in fits]
    label = Labels(labels, body.all_names(columns))
    names = ordered_names(fits, params or (), params is not None)
    if params is None:
        intercepts = [name for name in names if name in ("Intercept", "const")]
        intercepts = body.with_row_mates(intercepts, columns, label)
        names = [name for name in names if name not in intercepts]
    else:
        names = body.with_row_mates(names, columns, label)
    frames = [body.labelled_coefficients(each, names, label, alpha) for each in columns]
    rows = list(dict.fromkeys(map(label, names)))
    inches = len(rows) * (0.25 + 0.12 * len(fits))
    ax = axes(ax, (6.5, 1.4 + min(inches, max(8, 0.2 * len(rows)))))  # many rows sit closer
    ax.axvline(0, **GUIDE)
    for i, (frame, model) in enumerate(zip(frames, model_names, strict=True)):
        frame = frame.reindex(list(map(str, rows)))
        height = np.arange(len(rows)) + 0.7 * ((i + 0.5) / len(fits) - 0.5)
        ax.hlines(height, frame["lower"], frame["upper"], color=f"C{i}")
        marker = _MARKERS[i % len(_MARKERS)]
        ax.plot(
            frame["estimate"],
            height,
            marker,
            color=f"C{i}",
            ms=5,
            label=literal(plain(label(model))),
        )
    ax.set_yticks(range(len(rows)), [literal(plain(row)) for row in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"estimate, with {100 * (1 - alpha):g}% interval")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure
