"""XML within bounds."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hpcoed.errors import InputError
from hpcoed.study import bounds

_CHUNK = 2**16  # characters
_MOST_ELEMENTS = 10**6


def load_xml(path: Path, text: str) -> Element:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: it declares entities, which ReSpecTh has not. Write them out.")
    # The text is decoded already, so its declared encoding no longer applies.
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text)
    parser: Any = ElementTree.XMLPullParser(["start", "end"])
    depth = count = 0
    try:
        for first in range(0, len(text), _CHUNK):
            parser.feed(text[first : first + _CHUNK])
            for event, element in parser.read_events():
                element.tag = element.tag.rpartition("}")[2]
                depth, count = depth + (1 if event == "start" else -1), count + (event == "start")
                if depth > bounds.DEPTH or count > _MOST_ELEMENTS:
                    cause = f"it is nested over {bounds.DEPTH} deep, or has over a million elements"
                    raise InputError(f"{path}: {cause}. Check that it is a ReSpecTh file.")
        parser.close()
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path}: not valid XML ({error}). Correct it there.") from None
    return element  # the root is the last to end
