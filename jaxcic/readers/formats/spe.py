"""Princeton Instruments SPE: version 2 (WinSpec, WinView) and version 3 (LightField).

A binary header precedes the frames, and in version 3 an XML footer follows them. A `Layout` says where the
frames lie, and its `stride` is the number of bytes from one to the next. A region is a part of the sensor.
"""

import struct
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.file import InputFile
from jaxcic.readers.source import Header
from jaxcic.readers.stack import Layout, Stack

_HEADER_BYTES = 4100
# The `struct` type and byte offset of the header's fields, under the vendor's names.
_FIELDS = {
    "exp_sec": ("f", 10),
    "DetTemperature": ("f", 36),
    "xdim": ("H", 42),
    "datatype": ("h", 108),
    "BackGrndApplied": ("h", 150),
    "ydim": ("H", 656),
    "lavgexp": ("i", 668),  # The number of reads that are summed in each frame.
    "xml_offset": ("Q", 678),
    "flatFieldApplied": ("h", 706),
    "CosmicApplied": ("h", 1438),
    "NumFrames": ("i", 1446),
    "file_header_ver": ("f", 1992),
    "AvGainUsed": ("h", 4094),
    "AvGain": ("h", 4096),  # The avalanche gain, which is the EM gain.
}
_PIXEL_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}  # By "datatype".
# LightField may put time stamps and counters, of eight bytes each, after every frame. Up to eight are tried.
_GAP_BYTES = range(0, 65, 8)


def read(file: InputFile) -> Stack:
    limits.check_present(_HEADER_BYTES, file.size)
    start = file.stored_bytes(0, _HEADER_BYTES)
    fields = {name: struct.unpack_from(f"<{kind}", start, at)[0] for name, (kind, at) in _FIELDS.items()}
    if fields["datatype"] not in _PIXEL_TYPES:
        raise InputError(f"is not an SPE file: its pixel type is given as {fields['datatype']}")
    shape = (fields["NumFrames"], fields["ydim"], fields["xdim"])
    layout = Layout(_HEADER_BYTES, shape, np.dtype(_PIXEL_TYPES[fields["datatype"]]))
    if fields["file_header_ver"] < 3:
        header: Header = {name: float(f"{fields[name]:.7g}") for name in ("exp_sec", "DetTemperature")}
        header |= {name: fields[name] for name in fields if name.endswith("Applied") or name == "lavgexp"}
        if fields["AvGainUsed"]:
            header["AvGain"] = fields["AvGain"]
        return layout.stack("SPE 2", file, header)
    if not fields["xml_offset"]:
        layout = _layout_without_footer(layout, file.size)
        file.notes.append(f"has no XML footer, so no settings; its size gives {layout.shape[0]} frames")
        return layout.stack("SPE 3", file, {})
    footer = _footer(file, fields["xml_offset"])
    layout = _layout_from_footer(file, footer, layout.dtype)
    limits.check_present(layout.end, fields["xml_offset"])
    return layout.stack("SPE 3", file, _settings(footer, int(file.options.array or 0)))


def _footer(file: InputFile, offset: int) -> ElementTree.Element:
    limits.check_present(offset + 1, file.size)
    limits.check_bytes(file.size - offset, limits.MAX_HEADER_BYTES, "its XML footer")
    text = file.stored_bytes(offset, file.size - offset).rstrip(b"\0").decode("utf-8-sig", "replace")
    if "<!ENTITY" in text:
        raise InputError("has an XML footer that defines entities, which LightField never does")
    return ElementTree.fromstring(text)


def _layout_from_footer(file: InputFile, footer: ElementTree.Element, dtype: np.dtype) -> Layout:
    frame = footer.find("{*}DataFormat/{*}DataBlock")
    if frame is None or not len(frame):
        raise InputError("has an XML footer that describes no frames")
    regions = [(int(region.attrib["height"]), int(region.attrib["width"])) for region in frame]
    index = file.choose_numbered("region", regions, file.options.array)
    offset = _HEADER_BYTES + sum(int(region.attrib["stride"]) for region in frame[:index])
    layout = Layout(offset, (int(frame.attrib["count"]), *regions[index]), dtype, int(frame.attrib["stride"]))
    if not int(frame[index].attrib["size"]) == layout.plane_bytes <= int(frame.attrib["stride"]):
        raise InputError("has an XML footer whose sizes disagree with its pixel type")
    return layout


def _layout_without_footer(claimed: Layout, size: int) -> Layout:
    """Infer the frame count and stride from the size, for an acquisition that was cut short."""
    limits.check_frames(1, *claimed.shape[1:])
    length = size - _HEADER_BYTES
    strides = [claimed.plane_bytes + gap for gap in _GAP_BYTES if length % (claimed.plane_bytes + gap) == 0]
    # Of the strides that divide the data evenly, prefer one that gives the header's number of frames.
    strides = [stride for stride in strides if stride * claimed.shape[0] == length] or strides
    if len(strides) != 1:
        raise InputError("is truncated: it has no XML footer, and its size does not tell where frames begin")
    return replace(claimed, shape=(length // strides[0], *claimed.shape[1:]), stride=strides[0])


def _settings(footer: ElementTree.Element, region: int) -> Header:
    """Return the camera's settings, named by their path: "Camera Adc EMGain"."""
    header: Header = {}

    def collect(element: ElementTree.Element, name: str) -> None:
        if element.text and element.text.strip():
            header.setdefault(name, element.text.strip())
        for child in element:
            collect(child, f"{name} {child.tag.rpartition('}')[2]}")

    for camera in footer.iterfind(".//{*}Camera"):
        if "model" in camera.attrib:
            header.setdefault("Camera model", camera.attrib["model"])
        collect(camera, "Camera")
    for mapping in footer.findall(".//{*}SensorMapping")[region : region + 1]:
        header |= {key: value for key, value in mapping.attrib.items() if key.endswith("Binning")}
    # What was done after the acquisition. Rotating or flipping the image changes no value.
    steps = {step.tag.rpartition("}")[2] for step in footer.iterfind(".//{*}DataModified/*")}
    if steps := steps - {"OrientationCorrection"}:
        header["DataModified"] = " and ".join(sorted(steps))
    return header
