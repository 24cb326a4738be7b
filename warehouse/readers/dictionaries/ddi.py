"""DDI codebooks, as IPUMS writes them."""

import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from sojourn.schemas.study.section import as_number
from sojourn.warehouse.readers.dictionaries.layout import SEVERAL_LINES, Field, Layout


def parse_ddi(text: str, layout: Layout) -> None:
    try:
        root: Element = fromstring(text)
    except ParseError as error:
        raise layout.fault(0, f"not valid XML: {error}") from None
    except (DefusedXmlException, ValueError):
        raise layout.fault(0, "it declares XML entities, which a DDI codebook has no need of") from None
    if root.find(".//{*}fileStrc[@type='hierarchical']") is not None:
        raise layout.fault(0, SEVERAL_LINES)
    layout.begin(0)
    for variable in root.iterfind(".//{*}dataDscr/{*}var"):
        _variable(variable, layout)
    layout.record_length = max((field.last or 0 for field in layout.fields.values()), default=None)
    if root.find(".//{*}fileType[@charset='ISO-8859-1']") is not None:
        layout.encoding = "latin-1"


def _variable(variable: Element, layout: Layout) -> None:
    name = (variable.get("name") or variable.get("ID") or "").strip()
    if not name:
        raise layout.fault(0, "a <var> has no name")

    def whole(element: Element, attribute: str) -> int | None:
        value = element.get(attribute)
        if value is not None and not re.fullmatch(r"[0-9]{1,9}", value.strip()):
            raise layout.fault(0, f"the {attribute} of {name} should be a whole number, not {value[:40]!r}")
        return None if value is None else int(value)

    location = variable.find("{*}location")
    first = last = None
    if location is not None and (first := whole(location, "StartPos")) is not None:
        last = whole(location, "EndPos") or first + (whole(location, "width") or 0) - 1
    is_text = variable.find("{*}varFormat[@type='character']") is not None
    layout.add(0, Field(name, first, last, whole(variable, "dcml") or 0, is_text))
    key = name.casefold()
    layout.labels[key] = (variable.findtext("{*}labl") or "").strip()
    layout.label_set_of[key] = key
    for category in variable.iterfind("{*}catgry"):
        code = (category.findtext("{*}catValu") or "").strip()
        if code and (label := category.findtext("{*}labl")):
            layout.label_value(key, code, label)
        if category.get("missing") == "Y":
            layout.missing.setdefault(key, []).append(code if (value := as_number(code)) is None else (value, value))
