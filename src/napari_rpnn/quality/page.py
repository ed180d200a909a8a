"""A report as one HTML page, with its pictures inside it and no scripts. Every text is escaped here."""

import base64
from dataclasses import dataclass
from html import escape

import numpy as np

from napari_rpnn.notices import Notice
from napari_rpnn.quality.paragraph import CITATION
from napari_rpnn.quality.quicklooks import Quicklook
from napari_rpnn.quality.verdict import Verdict

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.45 sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222; background: #fff }
h1, li, td { overflow-wrap: anywhere }
.row { display: flex; gap: 0.6em }
figure { flex: 1; margin: 0 0 1em; font-size: 13px }
img { width: 100%; max-height: 30em; object-fit: contain; image-rendering: pixelated }
svg { width: 100%; font-size: 13px }
th { text-align: left; padding-right: 1.5em; vertical-align: top }
.warnings { border-left: 5px solid #d97400; background: #fff4e5; padding: 0.6em 2em }
.verdict { font-size: 19px }
blockquote { background: #f3f3f3; margin: 0; padding: 0.8em }
</style>
"""
# The plot's size, and the margins that its labels take.
_WIDTH = 900
_HEIGHT = 300
_LEFT = 80
_RIGHT = 20
_TOP = 30
_BOTTOM = 45
_LEGEND_STEP = 220
_MOST_TICKS = 8
_COLOURS = ("#888888", "#e69f00", "#0072b2")  # Grey, and two of Okabe and Ito's, which the colour-blind tell apart.
_TITLES = {"exp": "interpolation (EXP)", "gsa": "GSA"}


@dataclass(frozen=True)
class Contents:
    """What a report holds. All of it is plain text, or pictures.

    Attributes:
        name: Of the result.
        measured: Facts of the pair and the result, each with its heading.
        looks: Rows of pictures.
        verdict: If the scene could be checked.
        notices: Those of the run, and of the check.
        paragraph: The methods, for a paper.
    """

    name: str
    measured: list[tuple[str, str]]
    looks: list[list[Quicklook]]
    verdict: Verdict | None
    notices: list[Notice]
    paragraph: str


def render_page(contents: Contents) -> str:
    def listed(level: str) -> str:
        texts = dict.fromkeys(notice.text for notice in contents.notices if notice.level == level)
        return "".join(f"<li>{escape(text)}</li>" for text in texts)

    facts = "".join(f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in contents.measured)
    warnings = listed("warning")
    parts = [
        f"{_HEAD}<title>{escape(contents.name)}</title><h1>{escape(contents.name)}</h1>",
        f'<h2>Warnings</h2><ul class="warnings">{warnings}</ul>' if warnings else "<p>There were no warnings.</p>",
        "<h2>Pictures</h2>",
        *(f'<div class="row">{"".join(map(_figure, row))}</div>' for row in contents.looks),
        _verdict(contents.verdict) if contents.verdict else "",
        f"<h2>What was measured</h2><table>{facts}</table>",
        f"<details><summary>Details</summary><ul>{listed('detail')}</ul></details>",
        f"<h2>What was masked, clipped or assumed</h2><ul>{listed('note') or '<li>Nothing.</li>'}</ul>",
        f"<h2>Methods</h2><blockquote>{escape(contents.paragraph)}</blockquote><p>{escape(CITATION)}</p>",
    ]
    return "\n".join([*parts, "</html>\n"])


def _figure(look: Quicklook) -> str:
    source = base64.b64encode(look.png).decode()
    caption = escape(look.caption)
    return (
        f'<figure><img src="data:image/png;base64,{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _verdict(verdict: Verdict) -> str:
    how = (
        f"A sample of the pair was made {verdict.ratio} times as coarse and fused again, with the cube as the truth "
        "(Wald's protocol). The plot gives the RMS error at that scale, in the data's units. "
        "At the sharp image's own scale the gain is often smaller."
    )
    return f'<h2>Verdict</h2><p class="verdict">{escape(verdict.summary)}</p>{_plot(verdict)}<p>{escape(how)}</p>'


def _plot(verdict: Verdict) -> str:
    """Draw each method's error along the spectrum, as SVG."""
    places = verdict.numbers if verdict.wavelengths is None else verdict.wavelengths
    low = float(places.min()) - 1
    high = float(places.max()) + 1
    most = 1.05 * max(float(errors.max()) for errors in verdict.errors.values()) or 1.0
    base = _HEIGHT - _BOTTOM

    def x(place: float) -> float:
        return round(_LEFT + (place - low) / (high - low) * (_WIDTH - _LEFT - _RIGHT), 1)

    def y(error: float) -> float:
        return round(base - error / most * (base - _TOP), 1)

    axis = "band" if verdict.wavelengths is None else "wavelength, nm"
    parts = [f'<text x="{_WIDTH / 2}" y="{_HEIGHT - 5}" text-anchor="middle">{axis}</text>']
    parts += [f'<text transform="translate(14 {base / 2}) rotate(-90)" text-anchor="middle">RMS error</text>']
    parts += [f'<text x="{x(at)}" y="{base + 18}" text-anchor="middle">{at:g}</text>' for at in _ticks(low, high)]
    for at in _ticks(0, most):
        parts.append(f'<path d="M{_LEFT} {y(at)}H{_WIDTH - _RIGHT}" stroke="#ddd"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{y(at) + 4}" text-anchor="end">{at:g}</text>')
    for at, ((name, errors), colour) in enumerate(zip(verdict.errors.items(), _COLOURS, strict=False)):
        points = [(x(place), y(error)) for place, error in zip(places.tolist(), errors.tolist(), strict=True)]
        line = " ".join(f"{across},{down}" for across, down in points)
        parts.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [f'<circle cx="{across}" cy="{down}" r="2.5" fill="{colour}"/>' for across, down in points]
        title = _TITLES.get(name, name)
        if name == verdict.method:
            title += " (this result)"
        left = _LEFT + _LEGEND_STEP * at
        parts.append(f'<text x="{left}" y="16" fill="{colour}" font-weight="bold">{escape(title)}</text>')
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Error by wavelength">{"".join(parts)}</svg>'


def _ticks(low: float, high: float) -> list[float]:
    """Return a few round numbers from `low` to `high`."""
    decade = 10 ** np.floor(np.log10((high - low) / _MOST_TICKS))
    step = next(decade * factor for factor in (1, 2, 5, 10) if (high - low) / (decade * factor) <= _MOST_TICKS)
    return (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)).tolist()
