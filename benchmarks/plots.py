"""One way to draw curves."""

import matplotlib.pyplot as plt
from matplotlib.ticker import LogLocator


def draw(path, panels, columns, x_label, y_label, log_x=False):
    """`panels` maps a title to curves; a curve maps a name to (x, y) pairs. A name has one style throughout."""
    rows = -(-len(panels) // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(4.1 * columns, 3.1 * rows + 0.5), layout="constrained", squeeze=False
    )
    names, lines = list(dict.fromkeys(name for curves in panels.values() for name in curves)), {}
    for axis, (title, curves) in zip(axes.flat, panels.items(), strict=False):
        for name, pairs in curves.items():
            style = {"color": f"C{names.index(name)}", "marker": "os^vD<>pX*"[names.index(name) % 10], "markersize": 5}
            (lines[name],) = axis.plot(*zip(*pairs, strict=True), **style)
        axis.set(title=title, xlabel=x_label, ylabel=y_label, yscale="log", xscale="log" if log_x else "linear")
        if log_x:
            axis.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
            axis.tick_params(axis="x", which="minor", labelbottom=False)
        axis.grid(alpha=0.3)
    for axis in axes.flat[len(panels) :]:
        axis.remove()
    figure.legend(
        lines.values(), lines.keys(), loc="outside lower center", ncols=min(len(lines), max(2, 3 * columns // 2))
    )
    figure.savefig(path, dpi=80)
    plt.close(figure)
