"""Draws each receiver's rate over time."""

from itertools import pairwise

Samples = list[tuple[float, list[int]]]
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555"]
LEFT, TOP, WIDTH, HEIGHT = 60, 40, 560, 220


def svg(title: str, samples: Samples, receivers: range, bound: float) -> str:
    """`samples` are seconds, each with the bytes that every host had received by then."""
    kept = samples[:1]
    for sample in samples:
        if sample[0] - kept[-1][0] >= 0.25:
            kept.append(sample)
    lines = {
        pod: [(b[0], (b[1][pod] - a[1][pod]) / (b[0] - a[0]) / 1e6) for a, b in pairwise(kept)] for pod in receivers
    }
    end, top = samples[-1][0] * 1.02, max(rate for line in lines.values() for _, rate in line) * 1.1

    def x(seconds: float) -> float:
        return round(LEFT + WIDTH * seconds / end, 1)

    def y(rate: float) -> float:
        return round(TOP + HEIGHT * (1 - rate / top), 1)

    def text(across: float, down: float, words: object, anchor: str = "middle", colour: str = "#222") -> str:
        return f'<text x="{across}" y="{down}" text-anchor="{anchor}" fill="{colour}">{words}</text>'

    parts = ['<rect width="100%" height="100%" fill="white"/>', text(LEFT, 20, f"{title}: MB/s received", "start")]
    for rate in range(0, int(top) + 1, 5 * (1 + int(top) // 50)):
        parts += [f'<path d="M{LEFT} {y(rate)}h{WIDTH}" stroke="#ddd"/>', text(LEFT - 8, y(rate) + 4, rate, "end")]
    parts += [text(x(second), y(0) + 18, f"{second} s") for second in range(0, int(end) + 1, 2)]
    parts += [
        f'<path d="M{x(bound)} {TOP}v{HEIGHT}" stroke="#222" stroke-dasharray="4"/>',
        text(x(bound), TOP - 4, "bound"),
    ]
    for row, ((pod, line), colour) in enumerate(zip(lines.items(), COLOURS, strict=False)):
        points = " ".join(f"{x(seconds)},{y(rate)}" for seconds, rate in line)
        parts += [f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="1.5"/>']
        parts += [text(LEFT + WIDTH + 12, TOP + 12 + 18 * row, f"pod {pod}", "start", colour)]
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="690" height="295" font-family="sans-serif" font-size="13">\n'
        + "\n".join(parts)
        + "\n</svg>\n"
    )
