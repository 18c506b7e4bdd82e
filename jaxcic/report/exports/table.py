"""The numbers that the localisation microscopy programs ThunderSTORM, SMAP and DECODE ask for.

All three take electrons per DN, even in the field `photons2ADU`, and read noise in electrons at the output.
A `Mode` is the calibration of one read-out mode at one gain.
"""

import csv
import io

from jaxcic.formatting import text_table
from jaxcic.report.exports.modes import Mode

_HEADING = ["mode", "tool", "field", "value", "meaning"]


def table(modes: list[Mode], as_csv: bool) -> str:
    """Return the text of a table with a row for each mode, program and field."""
    rows = [_HEADING, *(row for mode in modes for row in _rows(mode))]
    if not as_csv:
        return text_table(rows) + "\n"
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _rows(mode: Mode) -> list[list[str]]:
    gain, e_per_dn = mode.factors()
    multiplied = mode.commanded != 1 or gain != 1
    conversion = f"{e_per_dn:.6g}", "electrons per DN"
    offset = f"{mode.required('bias_dn', 'each of these programs'):.6g}", "bias, DN"
    noise = (
        f"{mode.required('read_noise_dn', 'DECODE') * e_per_dn:.6g}",
        "read noise, electrons at the output",
    )
    gain_entry = f"{gain:.6g}", "real gain" if mode.e_per_dn else "commanded gain"
    # DECODE's value is left blank, since only the user knows whether the frames were dark.
    spurious = "the flux of darks" + (f"; these frames had {mode.flux:.3g}" if mode.flux >= 0 else "")
    fields = {
        "ThunderSTORM": {
            "photons2ADU": conversion,
            "offset": offset,
            "isEmGain": (str(multiplied).lower(), "whether multiplication is on"),
            **({"gainEM": gain_entry} if multiplied else {"readoutNoise": noise}),
        },
        "SMAP": {
            "conversion": conversion,
            "offset": offset,
            "EMon": (str(int(multiplied)), "whether multiplication is on"),
            "emgain": gain_entry,
        },
        "DECODE": {
            "e_per_adu": conversion,
            "baseline": offset,
            "em_gain": gain_entry if multiplied else ("null", "no multiplication"),
            "read_sigma": noise,
            "spur_noise": ("", spurious),
        },
    }
    return [[mode.label, tool, name, *entry] for tool in fields for name, entry in fields[tool].items()]
