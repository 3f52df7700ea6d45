"""Sliders: all that explorer.js needs to judge a setting in the page, as `nroy evaluate` would."""

import base64
import json
from dataclasses import asdict, replace
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from nroy.maths.coverage import SAME, UNJUDGED, Coverage
from nroy.maths.emulators.folds import Processes
from nroy.maths.emulators.gp import estimable, trend
from nroy.maths.emulators.shared import SharedEmulators
from nroy.maths.matching.density import LONG_TAILED
from nroy.report import page
from nroy.report.drawing import DIM, ORANGE, SIGNED, Axis, line, png
from nroy.report.field_figures import (
    Line,
    Panel,
    error_band,
    field_axes,
    field_figure,
    limits_of,
    lines_figure,
)
from nroy.report.results import VECTORS_SHOWN, Output, Wave
from nroy.report.sections.common import by_influence, target_text
from nroy.report.wording import parameter_title, with_units
from nroy.storage.files import plain
from nroy.storage.rmse import squared_error

Json = dict[str, object]  # for the page's scripts; nothing here reads it back
_Runs = dict[tuple[float, ...], int]  # each run's place in the page's list, by its inputs

# These are judgements.
MOST_BYTES = 8_000_000  # of emulators, so that the page can still be sent by mail
MOST_WORK = 1e10  # multiplications to factorise them, which a browser does in some seconds
_MAP_VALUES = 600_000  # of all fields' vectors together; maps are thinned to fit
_MAP_CELLS = 20_000
_MOST_PRESETS = 10
_ROOM = 830  # beside the sliders


def section(wave: Wave) -> page.Block:
    """Only a sentence, if the page would be too heavy."""
    fields = [output for each in wave.campaign for output in each.outputs.values()]
    work = sum(_work(output.emulators) for output in (*fields, *wave.unmatched.values()))
    stored = _emulated(wave) if work <= MOST_WORK else None
    if stored is None or len(json.dumps(stored)) > MOST_BYTES:
        words = (
            "There are no sliders, as this study's emulators are too large for a page. `nroy evaluate` and"
            " `nroy predict` judge any setting."
        )
        return page.section("Explore", page.text(words), anchor="explore")
    words = (
        "Move the parameters, and the emulators predict what the model would do. The verdict is that of"
        f" {'all the waves so far' if len(wave.campaign) > 1 else 'this wave'}, as `nroy evaluate` gives it."
    )
    return page.section("Explore", page.text(words), {"explorer": stored | _shown(wave)}, anchor="explore")


def _work(emulators: Processes) -> float:
    """Multiplications for the browser to fill and factorise each distinct covariance."""
    runs, inputs = emulators.x.shape
    if isinstance(emulators, SharedEmulators):
        distinct = len(set(emulators.nugget))
    else:
        distinct = 1 if emulators.joint else len(emulators.nugget)
    return distinct * runs**2 * (runs / 6 + 3 * inputs)


def _packed(matrix: np.ndarray) -> Json:
    """As `unpack` in explorer.js reads it."""
    return {"packed": base64.b64encode(matrix.astype("<f8").tobytes()).decode(), "columns": matrix.shape[1]}


def _emulated(wave: Wave) -> Json:
    """Every wave so far. Each run's inputs are stored once, however many emulators were fitted to it."""
    runs: _Runs = {}
    waves = [_judge(each, runs, last=each is wave) for each in wave.campaign]
    unmatched = [{"emulators": _emulators(output, runs)} for output in wave.unmatched.values()]
    return plain({"waves": waves, "unmatched": unmatched, "runs": list(runs)})


def _judge(wave: Wave, runs: _Runs, last: bool) -> Json:
    """One wave's fields, and how their verdicts are joined."""
    rule = together["rule"] if (together := wave.summary.get("together")) else None
    powers = cast(dict[str, float], rule["powers"]) if rule else {}
    return {
        "tolerate": wave.summary["tolerate"],
        "coverage": _coverage(wave),
        "together": rule and {**rule, "mixture": LONG_TAILED},
        "fields": [_field(output, runs, last, powers.get(name, 0)) for name, output in wave.outputs.items()],
    }


def _field(output: Output, runs: _Runs, last: bool, power: float) -> Json:
    """What matching.js needs to score it. An earlier wave's RMSE matters only if it has a limit."""
    about, projection = output.about, output.reduced.projection()
    needs_rmse = "range" not in about and (last or about["rmse"]["at_most"] is not None)
    square = squared_error(output.maps) if needs_rmse else None
    return {
        "name": output.name,
        "emulators": _emulators(output, runs),
        "target": projection.target,
        "noise": _packed(projection.noise),
        "error": projection.error,
        "rule": about["rule"],
        "power": power,
        "square": square and asdict(square) | {"gram": _packed(square.gram)},
        "rmse": about["rmse"] if needs_rmse else None,
    }


def _emulators(output: Output, runs: _Runs) -> Json:
    """What emulators.js needs to fit them again, which is far less than their factors."""
    own = output.emulators
    inputs = own.encoding(own.x)
    common: Json = {
        "runs": [runs.setdefault(tuple(row), len(runs)) for row in inputs.tolist()],
        "former": len(own.encoding.former),
    }
    if isinstance(own, SharedEmulators):
        return common | {
            "outputs": _packed((own.y @ own.turn).T),
            "kernel": asdict(own.kernel),
            "turn": _packed(own.turn),
            "nugget": own.nugget,
            "scale": own.scale,
        }
    distinct = 1 if own.joint else None
    return common | {
        "outputs": _packed(own.y.T),
        "beta": own.beta[:distinct],
        "nugget": own.nugget[:distinct],
        "terms": estimable(trend(inputs, own.linear)),
        "joint": own.joint,
        "covariance": own.covariance,
    }


def _coverage(wave: Wave) -> Json:
    """Where the wave judges, by the parameters' places and on the unit scale. An open end is None."""
    coverage, names = Coverage.of_summary(wave.summary), wave.space.names
    lower, upper = ([end if np.isfinite(end) else None for end in ends] for ends in coverage.bounds)
    untried = [[wave.space.number(name, each) for each in coverage.untried.get(name, ())] for name in names]
    centre = wave.space.to_unit(np.array([coverage.centre.get(name, np.nan) for name in names]))
    return {
        "lower": lower,
        "upper": upper,
        "untried": untried,
        "apart": [[(j, centre[j]) for j in map(names.index, pair)] for pair in coverage.apart],
        "nowhere": bool(coverage.unrun),
        "same": SAME,
        "unjudged": UNJUDGED,
    }


def _shown(wave: Wave) -> Json:
    """The controls, the table and the pictures."""
    space, best = wave.space, wave.summary["best"]
    presets = {
        kind.title(): wave.settings[kind] for kind in ("best", "default", "truth") if kind in wave.settings
    }
    presets |= {each["label"]: space.row(each["parameters"]) for each in wave.candidates[1:_MOST_PRESETS]}
    presets |= {"Closest match": space.row(wave.summary["closest"]["parameters"])} if not best else {}
    presets["Middle"] = space.from_unit(np.full(len(space), 0.5))
    rival = "Default" if "default" in wave.settings else next(iter(presets))
    outputs = [_output(wave, output, space.to_unit(presets[rival])) for output in wave.everything]
    header = {"name": "Output", "verdict": "Verdict (score)"}
    if any("scalar" in each for each in outputs):
        header |= {"value": "Value (95%)", "target": "Target"}
    if any("reference" in each for each in outputs):
        header |= {
            "rmse": "Expected RMSE",
            "change": f"Against the {'default' if rival == 'Default' else 'median run'}",
        }
    order = by_influence(wave)
    parameters = [
        {
            "name": name,
            "title": parameter_title(space, name),
            "lower": space.lower[j],
            "upper": space.upper[j],
            "log": space.log[j],
            "whole": space.discrete[j],
            "categories": [str(each) for each in space.categories.get(name, ())] or None,
            "choices": space.categories.get(name),
        }
        for j, name in enumerate(space.names)
    ]
    return plain(
        {
            "parameters": parameters,
            "fixed": list(space.fixed.items()),
            "formulae": [
                {"name": name, "title": parameter_title(space, name), "tree": each.tree}
                for name, each in space.parsed_formulae.items()
            ],
            "constraints": [{"text": each.text, "tree": each.tree} for each in space.parsed_constraints],
            "presets": [{"label": label, "values": values} for label, values in presets.items()],
            "header": header,
            "order": order,
            "modes": ["Show the bias", f"Show the change from the {rival.lower()}"],
            "outputs": outputs,
            "colours": SIGNED(np.arange(SIGNED.N), bytes=True)[:, :3],
        }
    )


def _output(wave: Wave, output: Output, rival: np.ndarray) -> Json:
    """A row of the table, with a picture for a field and a value for a metric."""
    maps = output.maps
    shown: Json = {"name": output.name, "label": output.title}
    if output.matched and not output.range:
        best = wave.best["fields"].get(output.name) if wave.best else None
        shown["reference"] = best["reference"] if best else np.median(list(output.runs.rmse.values()))
    if not output.is_scalar:
        return shown | {"picture": _picture(wave, output, rival)}
    target = target_text(output) if output.matched else ""
    return shown | {
        "scalar": {
            "origin": maps.mean[0],
            "slope": maps.vectors[0, 0],
            "warp": asdict(maps.warp),
            "sign": output.sign,
            "target": target,
        }
    }


def _frame(figure: Figure) -> str:
    """On no background, so that what the page paints behind it shows."""
    figure.set_facecolor("none")
    for axes in field_axes(figure):
        axes.set_facecolor("none")
    return base64.b64encode(png(figure)).decode()


def _picture(wave: Wave, output: Output, rival: np.ndarray) -> Json:
    """Two frames with nothing in them, for the bias and for its change, and the vectors to paint there."""
    maps, fields = output.maps, wave.gridded
    view = output.views[0].thinned(
        min(_MAP_CELLS, _MAP_VALUES // sum(1 + min(each.about["vectors"], VECTORS_SHOWN) for each in fields))
    )
    reference, bias = output.emulators.predict(rival[None])[0][0], maps.mean - maps.observations
    start = maps.mean + reference @ maps.vectors
    changes = np.array([output.runs.low - start, output.runs.high - start])
    abreast = min(len(fields), 2 if view.kind == "map" else 3)
    frames = []
    for title, reach in (("bias", changes + start - maps.observations), ("change", changes)):
        if view.is_line:
            zero, band = np.zeros_like(bias), error_band(np.zeros_like(bias), maps.error_sd)
            lines = [Line("", zero, line(DIM, 0.5))]
            if title == "bias":
                lines.append(replace(band, look=line(DIM, 1, dashed=True)))
            axis = Axis.around(reach, *(each.cells for each in lines))
            limits = axis.start, axis.end
            lines.append(Line(title, np.full_like(bias, np.nan), line(ORANGE, 2)))  # for the legend
            figure = lines_figure(with_units(f"{output.label}: {title}", output.units), view, lines, limits)
        else:
            usual = [bias, start - maps.observations] if title == "bias" else [0.6 * reach]
            limits = limits_of(*usual, signed=True)
            panel = Panel(f"{output.label}: {title}", bias, output.units, True, limits)
            figure = field_figure(output.label, view, [panel], min(720, _ROOM // abreast - 8), blank=True)
        frames.append({"png": _frame(figure), "limits": limits})
    width, height = map(round, figure.bbox.size)
    boxes = [
        [round(each) for each in (b.x0, height - b.y1, *b.size)] for b in (a.bbox for a in field_axes(figure))
    ]
    values = np.vstack([bias[view.cells.ravel()], maps.vectors[:VECTORS_SHOWN, view.cells.ravel()]])
    steps = np.maximum(np.abs(values).max(1), 1e-300) / 32767
    picture: Json = {
        "title": f"The emulated {output.name}",
        "width": width,
        "height": height,
        "frames": frames,
        "boxes": boxes,
        "values": base64.b64encode(np.round(values / steps[:, None]).astype("<i2").tobytes()).decode(),
        "steps": steps,
        "reference": reference[:VECTORS_SHOWN],
    }
    if view.is_line:
        used = (view.cells[:, 0] >= 0).astype(int)
        return picture | {
            "places": view.x.share(view.across),
            "used": used,
            "profile": view.kind == "profile",
            "separate": view.separate,
        }
    rows, columns = view.pixels(*boxes[0][2:])
    return picture | {"rows": rows * len(view.across), "columns": columns}
